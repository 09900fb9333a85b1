# Each job of a sweep on one GPU.
defaults:
  - slurm

gpus_per_node: 1
