_target_: mvref.features.aliked.Aliked
name: aliked
max_edge: 1600
max_edge_sum: 3200
max_ratio: 0.9
min_similarity: null
weights: null  # the official aliked-n16.pth
max_keypoints: 5000
threshold: 0.2
nms_radius: 2
