# One process for each task that the submitit launcher asks for.
defaults:
  - default
  - _self_

devices: ${hydra:launcher.tasks_per_node}
num_nodes: ${hydra:launcher.nodes}
strategy: ddp
enable_progress_bar: false
