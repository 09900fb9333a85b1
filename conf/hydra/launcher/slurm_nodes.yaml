# One training run on several nodes, with a task for each GPU. Use it with trainer=slurm.
defaults:
  - slurm

nodes: 2
tasks_per_node: 4
gpus_per_node: ${hydra.launcher.tasks_per_node}
mem_gb: 64
