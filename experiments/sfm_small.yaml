# Structure from motion on the two small sets, with every pair matched.
# Each job's report shows the point clouds from above, and patches with their flow.
defaults:
  - evaluate
  - override task: sfm
  - _self_

scenes: [Herzjesu, Fountain]
refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,surf,d2net,r2d2,superpoint,keynet
