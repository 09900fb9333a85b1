defaults:
  - /camera_options@_global_  # refine.* gains the fields of mvref.photogrammetry.refine.options.CameraOptions
  - _self_

_target_: mvref.evaluation.tasks.cameras.Cameras
name: cameras
dataset: posed  # data_root=null renders orbit, orbit-rolling, drone and drone-rolling
# A scene with no start/ or transforms.json starts from its ground truth, disturbed by these and by `seed`.
degrees: 0.5
focal_percent: 0.0
colmap: true  # also score COLMAP's adjustment, which calibrates unless refine.intrinsics=fixed
