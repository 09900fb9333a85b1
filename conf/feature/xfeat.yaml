_target_: mvref.features.xfeat.XFeat
name: xfeat
max_edge: 1600
max_edge_sum: 3200
max_ratio: null
min_similarity: 0.82
weights: null  # the official xfeat.pt
max_keypoints: 4096
threshold: 0.05
