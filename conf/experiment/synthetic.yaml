# @package _global_
# The paper's ablation: each patch against a warp of itself, and no real pairs.
defaults:
  - megadepth
  - _self_

data:
  synthetic_share: 1.0
