# @package _global_
# Edges within and between tracks, without the cut.
variant: intra_inter
refine:
  partition: intra_inter
  intra_scale: 4.0
  inter_scale: 1.0
