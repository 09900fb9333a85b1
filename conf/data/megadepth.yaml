defaults:
  - shared
  - _self_

_target_: mvref.training.megadepth.MegaDepthDataModule
index_dir: null  # null looks in the usual places under the root
scenes: null  # to train on; null for all that are present
# The paper found that these scenes' depth disagrees with their models.
excluded_scenes: ["0000", "0002", "0011", "0020", "0033", "0050", "0103", "0105",
                  "0143", "0176", "0177", "0265", "0366", "0474", "0860", "4541"]
# MegaDepth-1500's, glue-factory's test scenes and PhotoTourism's. They are used only if `scenes` or
# `validation_scenes` names them. With [] here and no validation scenes, training has the paper's list.
benchmark_scenes: ["0015", "0022", "0008", "0019", "0021", "0024", "0025", "0032", "0063", "0078", "1589"]
validation_scenes: ["0004", "0016"]
pairs_per_scene: 100  # in each epoch
stored_pairs: 3500  # cut from a scene at a time, which lasts 35 epochs; a longer run then cuts more
validation_pairs_per_scene: 500
synthetic_share: 0.5  # of the pairs, which are an image against its own warp
edge_share: null  # of real pairs, taken near occlusion edges; null leaves it to chance
min_overlap: 0.1  # the share of the first image's points that the second sees
max_overlap: 1.0
min_scale_ratio: 1.0  # between the two images, the larger scale over the smaller
max_scale_ratio: null
depth_tolerance: 1.0e-2
relative_depth: false  # true takes the tolerance as a share of the depth, for scenes of any scale
views: null  # a number makes each sample a group of so many views with their cameras, in place of a pair
patches: 128  # in such a sample
num_workers: 2
augmentation:  # the paper leaves these open; experiments/results/recipe.md has the runs that chose them
  offset: 10.0
  offset_power: 2.0
  enlarged: 0.6
  rotation: 15.0
  scale: 1.25
  tilt: 1.25
