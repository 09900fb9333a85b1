_target_: mvref.evaluation.tasks.localization.Gain
name: gain
dataset: eth3d
seeds: 5  # each is another split of the images into a model and queries
