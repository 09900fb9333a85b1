defaults:
  - shared
  - _self_

_target_: mvref.training.photos.PhotoDataModule
pairs_per_epoch: 2000
validation_pairs: 256
rendered_scenes: 96
synthetic_share: 0.7
edge_share: 0.2
augmentation:
  offset_power: 2.0
  rotation: 45.0
  scale: 1.8
  tilt: 1.8
  spin: 1.0
  shrink: 1.6
  relight: 1.0
  shadows: 0.08
  night: 0.05
  grey: 0.08
  blur: 1.5
  noise: 0.025
  jpeg: 0.4
