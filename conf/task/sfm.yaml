_target_: mvref.evaluation.tasks.whole_scenes.Sfm
name: sfm
dataset: lfe
mapper: paper  # COLMAP's defaults; or auto, incremental or global, as in `mvref reconstruct`
