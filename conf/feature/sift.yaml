_target_: mvref.features.sift.Sift
name: sift
max_edge: 1600
max_edge_sum: 3200
max_ratio: 0.8
min_similarity: null
max_keypoints: 1000000
first_octave: 0
peak_threshold: 0.006666666666666667  # COLMAP's default
