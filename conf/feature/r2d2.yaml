_target_: mvref.features.r2d2.R2D2
name: r2d2
max_edge: 1600
max_edge_sum: 3200
max_ratio: null
min_similarity: 0.9
weights: null  # the official r2d2_WASF_N16.pt
max_keypoints: 5000
min_reliability: 0.7
min_repeatability: 0.7
min_edge: 256
levels_per_octave: 4
