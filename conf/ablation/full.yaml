# @package _global_
# The paper's full method.
variant: full
refine:
  partition: full
