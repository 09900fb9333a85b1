# ETH3D triangulation, by scene and as indoor and outdoor means.
defaults:
  - evaluate
  - override task: triangulation
  - _self_

refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,surf,d2net,r2d2,superpoint,keynet
