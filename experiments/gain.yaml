# Raw against refined keypoints, in camera error and localisation, on every scene with ground-truth cameras.
defaults:
  - evaluate
  - override task: gain
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,superpoint
