# Each choice of --intrinsics, from focal lengths that are 3% too long.
defaults:
  - evaluate
  - override task: cameras
  - _self_

task:
  focal_percent: 3

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      refine.intrinsics: fixed,focal,auto,all
