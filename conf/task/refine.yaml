_target_: mvref.evaluation.tasks.whole_scenes.Refine
name: refine
dataset: images
