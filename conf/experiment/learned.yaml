# @package _global_
# The shipped learned aligner, from any folder of photographs. data.root=SCENES adds real scenes.
defaults:
  - override /data: matches
  - override /model: matching
  - override /schedule: one_cycle

data_root: data/photos
data:
  patch_size: 45
  validation_scenes: []
  augmentation:
    offset: 7.3
validation:
  pairs: 12
  matches: 400
schedule:
  epochs: 15
  optimizer:
    lr: 4.0e-3
trainer:
  gradient_clip_val: 5.0
