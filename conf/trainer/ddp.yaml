# One process for each GPU of this machine, or for each task that srun or torchrun started.
defaults:
  - default
  - _self_

devices: auto
strategy: ddp
