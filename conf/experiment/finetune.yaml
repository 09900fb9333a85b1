# @package _global_
# Trains patchflow's weights=FILE further, on scenes that build_scenes made, under changes of light.
defaults:
  - override /data: megadepth
  - override /model: patchflow_scratch
  - override /schedule: one_cycle

data:
  relative_depth: true
  augmentation:
    offset_power: 1.5
    rotation: 45.0
    scale: 1.8
    tilt: 1.8
    spin: 1.0
    shrink: 1.6
    relight: 1.2
    shadows: 0.25
    night: 0.25
    grey: 0.08
    blur: 1.5
    noise: 0.025
    jpeg: 0.4
schedule:
  epochs: 15
  fixed_norms_from: 0
  optimizer:
    lr: 5.0e-4
trainer:
  check_val_every_n_epoch: 5
