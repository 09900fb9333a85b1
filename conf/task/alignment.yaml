# @package _global_
data_root: null  # the rendered set; see docs/evaluation.md for what else the task reads
task:
  _target_: mvref.evaluation.tasks.alignment.Alignment
  name: alignment
  dataset: alignment
  pairs: null  # the most of each group; null for 8 rendered ones, 20 of a scene with depth, or all that are listed
