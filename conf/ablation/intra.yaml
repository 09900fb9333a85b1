# @package _global_
# Only the edges within tracks.
variant: intra
refine:
  partition: intra
  intra_scale: 4.0
  inter_scale: 1.0
