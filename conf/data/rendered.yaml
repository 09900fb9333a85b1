defaults:
  - megadepth
  - _self_

_target_: mvref.training.rendered.RenderedDataModule
root: ${cache_dir}/rendered
scene_count: 3
excluded_scenes: []
validation_scenes: ["0002"]
pairs_per_scene: 16
stored_pairs: 128
validation_pairs_per_scene: 16
batch_size: 8
num_workers: 0
