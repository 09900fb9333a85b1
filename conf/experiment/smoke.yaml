# @package _global_
# A few steps on rendered scenes, to check an installation. It downloads nothing.
defaults:
  - override /data: rendered
  - override /model: patchflow_scratch

schedule:
  epochs: 2
  frozen_epochs: 1
validation:
  pairs: 1
  matches: 32
trainer:
  log_every_n_steps: 1
