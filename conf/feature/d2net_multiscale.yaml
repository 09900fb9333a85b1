_target_: mvref.features.d2net.D2Net
name: d2net
max_edge: 1600
max_edge_sum: 2800
max_ratio: null
min_similarity: 0.8
weights: null  # the official d2_tf.pth
preprocessing: caffe  # as d2_tf.pth expects; or imagenet
max_keypoints: null
multiscale: true  # half, full and twice the size, as the paper uses on the internet sets
