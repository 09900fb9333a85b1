# Each job of a sweep as one task on CPUs. With --multirun, for train.py and evaluate.py.
defaults:
  - submitit_slurm

timeout_min: 1440
cpus_per_task: 8
mem_gb: 32
max_num_timeout: 10  # how often a job that runs out of time is queued again
array_parallelism: 32
additional_parameters:
  requeue: true  # also after pre-emption, or a node's failure
