# @package _global_
# The paper's full method.
variant: full
refine:
  partition: full
  intra_scale: 4.0
  inter_scale: 1.0
