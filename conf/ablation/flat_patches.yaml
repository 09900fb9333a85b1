# @package _global_
# For task=cameras. Patches stay planar.
variant: flat_patches
refine:
  relief: false
