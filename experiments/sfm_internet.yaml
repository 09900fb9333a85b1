# Structure from motion on the internet sets, with each image matched to its 20 nearest by NetVLAD.
defaults:
  - evaluate
  - override task: sfm
  - override pairs: netvlad
  - _self_

scenes: [Madrid_Metropolis, Gendarmenmarkt, Tower_of_London]
refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,surf,d2net_multiscale,r2d2,superpoint,keynet
