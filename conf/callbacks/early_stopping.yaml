defaults:
  - default
  - _self_

early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val/error_rate  # a model with no aligner has val/loss, and its own scalars
  mode: min
  patience: 5  # validations
  check_on_train_epoch_end: false
