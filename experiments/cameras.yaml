# Cameras from half a degree and from three degrees off, with the true intrinsics held, beside COLMAP's.
defaults:
  - evaluate
  - override task: cameras
  - _self_

refine:
  intrinsics: fixed

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      task.degrees: 0.5,3
