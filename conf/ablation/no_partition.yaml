# @package _global_
# Every edge, under the Cauchy loss.
variant: no_partition
refine:
  partition: none
