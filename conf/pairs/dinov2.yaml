_target_: mvref.features.dinov2.Dinov2
neighbours: 20
model: facebook/dinov2-small
max_edge: 322
device: ${device}
