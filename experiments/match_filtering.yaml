# What each feature's filter removes, and the distributions that it cuts.
defaults:
  - evaluate
  - override task: match_filtering
  - _self_

refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,d2net,r2d2,superpoint,keynet
