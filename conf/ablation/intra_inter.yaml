# @package _global_
# Edges within and between tracks, without the cut.
variant: intra_inter
refine:
  partition: intra_inter
