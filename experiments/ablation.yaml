# The five multi-view variants. They share one alignment for each feature.
defaults:
  - evaluate
  - override task: triangulation
  - _self_

scenes: [facade]
refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      feature: sift,d2net,superpoint
      ablation: no_partition,intra,intra_inter,full,constant_flow
