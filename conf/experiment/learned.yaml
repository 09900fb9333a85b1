# @package _global_
# The learned aligner, from any folder of photographs. For MegaDepth, add data=megadepth and its data_root.
defaults:
  - override /data: photos
  - override /model: learned
  - override /schedule: one_cycle

data_root: data/photos
data:
  patch_size: 45
  synthetic_share: 0.6
  edge_share: 0.4
  augmentation:
    offset: 3.0  # the pyramid and the search deal with more
    offset_power: 1.0
    rotation: 45.0
    scale: 1.5
    tilt: 1.8
    enlarged: 0.3  # full-resolution photos are softer than reduced ones
    shadows: 0.2
    night: 0.1
    blur: 1.5
    noise: 0.02
    jpeg: 0.6
    jpeg_quality: 60
schedule:
  epochs: 40
  optimizer:
    _target_: torch.optim.Adam
    lr: 6.0e-3
trainer:
  gradient_clip_val: 1.0
  check_val_every_n_epoch: 2
