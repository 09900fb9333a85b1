# @package _global_
# From scratch, on any folder of photographs.
defaults:
  - override /data: photos
  - override /model: patchflow_scratch
  - override /schedule: one_cycle

data_root: data/photos
total_batch_size: 16
data:
  augmentation:
    enlarged: 0.6
trainer:
  check_val_every_n_epoch: 4
