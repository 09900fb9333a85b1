_target_: mvref.features.pairs.Listed
path: ???  # two image names a line; a relative path is looked for in the scene first
