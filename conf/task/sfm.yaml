_target_: mvref.evaluation.tasks.sfm.Sfm
name: sfm
dataset: lfe
mapper: paper  # COLMAP's defaults; or auto, incremental or global, as in `mvref reconstruct`
tuning: {}  # of those, as in +task.tuning.matches_per_pair=100; see MappingSettings in mvref/photogrammetry/sfm/options.py
