_target_: mvref.evaluation.tasks.sfm.Sfm
name: sfm
dataset: lfe
