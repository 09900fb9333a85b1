defaults:
  - _self_
  - data: megadepth
  - model: patchflow
  - schedule: paper
  - trainer: default
  - logger: csv
  - experiment: megadepth

name: ${hydra:runtime.choices.experiment}
seed: 0
data_root: data/megadepth
cache_dir: outputs/cache  # crops made from the dataset; runs share it
output_dir: ${hydra:runtime.output_dir}  # a run whose folder holds a last.ckpt carries on from it
ckpt_path: null  # a checkpoint to resume from
weights: null  # a checkpoint or exported weights to start a new run from
threads: null  # of torch, in each process

hydra:
  job:
    name: train
  run:
    dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/train/${now:%Y-%m-%d_%H-%M-%S_%f}
