_target_: mvref.evaluation.tasks.whole_scenes.Triangulation
name: triangulation
dataset: eth3d
tolerances_cm: [1, 2, 5]
