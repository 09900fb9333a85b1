# D2-Net on HPatches, refined by a network trained on real and synthetic pairs and by one trained on
# synthetic pairs alone. README.md has the two training commands.
defaults:
  - evaluate
  - override task: hpatches
  - override feature: d2net
  - _self_

refine:
  aligner: patchflow

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      refine.weights: outputs/train/megadepth/weights.safetensors,outputs/train/synthetic/weights.safetensors
