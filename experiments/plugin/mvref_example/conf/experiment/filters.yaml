# @package _global_
# The example's model on its own data: under a minute on one core.
defaults:
  - override /data: letters
  - override /model: filters
  - override /schedule: one_cycle

data:
  augmentation:
    shape_error: 0.3  # patches are cut as by mvref.cut_patches, through a shape that is a little wrong
    offset: 7.0
    relight: 1.0
    shadows: 0.3
    night: 0.2
    blur: 1.0
    noise: 0.03
schedule:
  epochs: 2
