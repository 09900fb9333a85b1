# ETH3D localisation: the table of AUCs, and the curves.
defaults:
  - evaluate
  - override task: localization
  - _self_

refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,surf,d2net,r2d2,superpoint,keynet
