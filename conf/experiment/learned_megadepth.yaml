# @package _global_
# The learned aligner on MegaDepth, sized for one node with 8 GPUs and 64 cores: 400 million pairs.
defaults:
  - override /data: matches
  - override /model: matching
  - override /schedule: one_cycle
  - override /trainer: ddp

total_batch_size: 8192
data:
  root: ${data_root}
  photos: null
  pairs_per_epoch: 4096000
  validation_pairs: 2048
  synthetic_share: 0.25
  pool: 32
  reuse: 8
  num_workers: 7
  augmentation:  # MegaDepth's pairs bring their own changes of light
    relight: 0.6
    shadows: 0.1
    night: 0.15
validation:
  pairs: 24
  matches: 400
schedule:
  epochs: 100
  optimizer:
    lr: 4.0e-3
trainer:
  precision: bf16-mixed
  gradient_clip_val: 5.0
