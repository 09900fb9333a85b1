# @package _global_
# Only the edges within tracks.
variant: intra
refine:
  partition: intra
