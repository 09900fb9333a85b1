# @package _global_
# The full method, with the central offset in place of the grid.
variant: constant_flow
refine:
  partition: full
  constant_flow: true
  intra_scale: 4.0
  inter_scale: 1.0
