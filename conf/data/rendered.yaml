defaults:
  - megadepth
  - _self_

_target_: mvref.training.rendered.RenderedDataModule
root: ${cache_dir}
scene_count: 3
solids: 0  # glossy balls, discs and rods in each scene; with data.views, the most
textures: null  # a folder of photos; null draws shapes
excluded_scenes: []
benchmark_scenes: []
validation_scenes: ["0002"]
pairs_per_scene: 16
stored_pairs: 128
validation_pairs_per_scene: 16
batch_size: 8
num_workers: 0
