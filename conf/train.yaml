defaults:
  - _self_
  - data: megadepth
  - model: patchflow
  - schedule: paper
  - trainer: default
  - callbacks: default
  - logger: csv
  - aligner: null  # that runs the model in validation and evaluation; null finds it
  - experiment: megadepth

name: ${hydra:runtime.choices.experiment}
seed: 0
total_batch_size: 32  # pairs in each step, divided among the processes
data_root: data/megadepth
cache_dir: outputs/cache  # crops made from the dataset; runs share it
output_dir: ${hydra:runtime.output_dir}  # a run whose folder holds a last.ckpt carries on from it
ckpt_path: null  # a checkpoint to resume from
weights: null  # a checkpoint or exported weights to start a new run from
threads: null  # of torch, in each process
compile: false  # true gives the model's loss to torch.compile
train: true  # false only validates: weights, ckpt_path, or else the folder's best.ckpt

validation:  # the hard pairs on which the model runs as an aligner
  pairs: 6  # real ones, and as many synthetic ones
  matches: 200  # in each, at most

evaluate:  # on the best weights, when the run ends
  tasks: []  # as evaluate.py names them
  overrides: []  # of evaluate.py, each in quotes
  beside: []  # other aligners for the same table

hydra:
  job:
    name: train
  run:  # a SLURM job names its folder after itself, and so finds it again when it is requeued
    dir: outputs/train/${oc.env:MVREF_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: multirun/train/${oc.env:MVREF_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
  # A run that is refused leaves its folder as it was. One that is accepted writes .hydra/ itself.
  output_subdir: null
  job_logging:
    handlers:
      file:
        delay: true
