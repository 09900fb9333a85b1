_target_: mvref.features.disk.Disk
name: disk
max_edge: 1600
max_edge_sum: 3200
max_ratio: 0.95
min_similarity: null
weights: null  # the official depth-save.pth
max_keypoints: 5000
nms_size: 5
