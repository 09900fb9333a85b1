_target_: mvref.evaluation.tasks.hpatches.HPatches
name: hpatches
dataset: hpatches
