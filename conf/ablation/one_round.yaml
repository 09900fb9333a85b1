# @package _global_
# For task=cameras. One round of observing and adjusting.
variant: one_round
refine:
  rounds: 1
