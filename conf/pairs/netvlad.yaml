_target_: mvref.features.netvlad.NetVlad
neighbours: 20
weights: null  # the official Pitts30K_struct.mat
max_edge: 1024
device: ${device}
