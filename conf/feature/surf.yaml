_target_: mvref.features.surf.Surf
name: surf
max_edge: 1600
max_edge_sum: 3200
max_ratio: 0.8
min_similarity: null
hessian_threshold: 500
