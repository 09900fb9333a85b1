# @package _global_
# For task=cameras. Only 150 patches in each photo.
variant: few_patches
refine:
  patches: 150
