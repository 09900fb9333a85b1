# What `mvref reconstruct` runs by default. `sift` is the paper's.
_target_: mvref.features.opencv_sift.OpenCVSift
name: opencv_sift
max_edge: 1024
max_edge_sum: 2048
max_ratio: 0.8
min_similarity: null
max_keypoints: 4096
contrast_threshold: 0.015  # COLMAP's default is 0.02 in these units
