defaults:
  - refine_options  # refine.*: the fields of mvref.options.Options
  - _self_
  - task: refine
  - feature: sift
  - matcher: nearest
  - pairs: auto
  - aligner: null  # a config that takes the place of refine.aligner
  - ablation: null
  - logger: null

data_dir: data
data_root: ${data_dir}/${task.dataset}  # one scene, or a folder of them
download: false  # true fetches HPatches into data_root, unless it is there
scenes: null  # a list of names in data_root; null for all
allow_seen: false  # true evaluates scenes that the aligner's weights have seen, and marks the rows
cache_dir: outputs/cache
seed: 0  # of COLMAP, of RANSAC, and of the choice of queries
device: auto
precision: float32  # of networks; or tf32, bfloat16
threads: null
label: null  # what tables call the feature; null for its name
variant: refined  # what tables call the refined keypoints

precomputed:  # hloc's files, in place of feature and matcher; a relative path is looked for in each scene first
  features: null  # not needed if each pair of the match file has keypoints0 and keypoints1
  matches: null
  check: true  # that the points fit the photos

refine:
  device: ${device}
  precision: ${precision}
  threads: ${threads}
  progress: true

hydra:
  job:
    name: evaluate
  run:
    dir: outputs/${task.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S_%f}
