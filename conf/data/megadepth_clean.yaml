# The same as data=megadepth, which leaves out the benchmarks' scenes.
defaults:
  - megadepth
