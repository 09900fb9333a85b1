# One process for each GPU of this machine.
defaults:
  - default
  - _self_

devices: auto
strategy: ddp
