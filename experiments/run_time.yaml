# The time to partition and solve, against the numbers of keypoints and matches.
defaults:
  - evaluate
  - override task: refine
  - _self_

data_root: ${data_dir}/eth3d
refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,surf,d2net,r2d2,superpoint,keynet
