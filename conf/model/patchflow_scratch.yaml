# The same network, set up to learn quickly without ImageNet's weights.
defaults:
  - patchflow
  - _self_

pretrained: false
robust: true
matching_weight: 0.2
