_target_: mvref.features.superpoint.SuperPoint
name: superpoint
max_edge: 1600
max_edge_sum: 2800
max_ratio: null
min_similarity: 0.755
weights: null  # the official superpoint_v1.pth
max_keypoints: null
threshold: 0.015
nms_radius: 4
