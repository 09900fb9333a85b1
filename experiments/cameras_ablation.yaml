# What each part of the method for cameras gives, from half a degree off. COLMAP's rows are computed once.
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
      ablation: whole_method,flat_patches,one_round,few_patches,few_views
