# @package _global_
# Every edge, under the Cauchy loss.
variant: no_partition
refine:
  partition: none
  intra_scale: 4.0
  inter_scale: 1.0
