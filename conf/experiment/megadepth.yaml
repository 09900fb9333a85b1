# @package _global_
# The paper's recipe, which the default data, model and schedule spell out.
data_root: data/megadepth
