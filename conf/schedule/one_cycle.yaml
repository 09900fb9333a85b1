epochs: 40
frozen_epochs: 0
fixed_norms_from: 1  # from this epoch on, batch norms use their running statistics
optimizer:
  _target_: mvref.training.muon.Muon
  _partial_: true
  lr: 2.0e-3
rate:
  _target_: mvref.training.schedules.OneCycle
  warmup: 0.005
  floor: 0.01
