# @package _global_
data_root: null
task:
  _target_: mvref_example.reach.Reach
  name: reach
  distances: [2, 4, 6, 8]
