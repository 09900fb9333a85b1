_target_: mvref.evaluation.tasks.localization.Localization
name: localization
dataset: eth3d
queries: 10  # in each scene
covisible: 2  # images that are left out with each query
