_target_: mvref.features.keynet.KeyNet
name: keynet
max_edge: 1600
max_edge_sum: 3200
max_ratio: 0.9
min_similarity: null
weights: null  # the official keynet_pytorch.pth
descriptor_weights: null  # the official HardNet++.pth
max_keypoints: 1500
nms_size: 15
coarser_levels: 4
finer_levels: 0
