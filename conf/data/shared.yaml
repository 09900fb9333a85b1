root: ${data_root}
cache_dir: ${cache_dir}
seed: ${seed}
patch_size: 33
batch_size: ${total_batch_size}  # a number here is for each process instead
num_workers: 0
augmentation:  # of training alone; explained in mvref/training/augmentation.py
  _target_: mvref.training.augmentation.Augmentation
  offset: 12.0
  offset_power: 0.5
  rotation: 30.0
  scale: 1.5
  tilt: 1.5
  perspective: 0.004
  real_warp: 0.5
  shape_error: null
  spin: 0.0
  shrink: 1.0
  enlarged: 0.0
  relight: 0.0
  shadows: 0.0
  night: 0.0
  grey: 0.0
  blur: 0.0
  noise: 0.0
  jpeg: 0.0
  jpeg_quality: 40
