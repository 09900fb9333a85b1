_target_: mvref.evaluation.tasks.triangulation.Triangulation
name: triangulation
dataset: eth3d
tolerances_cm: [1, 2, 5]
