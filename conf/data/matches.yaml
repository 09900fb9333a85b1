# Crops in bulk, which are warped, relit and occluded in torch, on the training device.
defaults:
  - megadepth
  - _self_

_target_: mvref.training.matches.data.MatchDataModule
root: null  # scenes with depth, in one of MegaDepth's layouts
photos: ${data_root}  # a folder to make the synthetic pairs from; null takes the scenes' images
synthetic_share: 0.75  # if there are scenes
patch_size: 45
pairs_per_epoch: 32000
validation_pairs: 512
stored_pairs: 3500  # pairs of images that each scene offers
pool: 16  # pairs of images whose crops, up to 13 MB of each, a loader process holds at a time
reuse: 1  # how often a crop is used, on average, before new pairs of images replace it
occluded: 0.35  # the share of pairs with a second surface, and of those with a crease
relative_depth: true
num_workers: 0
augmentation:  # only these apply; every pair is rotated by any angle, and grey
  offset: 7.3  # on each axis
  scale: 1.6
  tilt: 2.2
  real_warp: 0.3
  enlarged: 0.2
  relight: 1.0
  shadows: 0.2
  night: 0.25
  blur: 2.0
  noise: 0.025
