# @package _global_
# For task=cameras. A quarter of the patches in each photo.
variant: few_patches
refine:
  patches: 150
