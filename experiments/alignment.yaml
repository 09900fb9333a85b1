# Single matches against their truth, on the rendered set. Not in the paper.
defaults:
  - evaluate
  - override task: alignment
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      aligner: affine,learned,patchflow
