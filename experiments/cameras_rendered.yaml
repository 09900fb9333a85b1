# Cameras with the default flags, beside COLMAP's, on an orbit and a drone's flight that the task renders.
defaults:
  - evaluate
  - override task: cameras
  - _self_

data_root: null

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: "0"  # of the scenes and of the start; several give a mean
