# @package _global_
# For task=cameras. Each patch is looked for in four photos only.
variant: few_views
refine:
  views: 4
