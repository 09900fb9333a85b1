epochs: 35
frozen_epochs: 5
fixed_norms_from: null
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 1.0e-3
rate:
  _target_: mvref.training.schedules.StepDecay
  start: ${..frozen_epochs}
  every: 10
  factor: 0.1
