_target_: mvref.evaluation.tasks.refine.Refine
name: refine
dataset: images
