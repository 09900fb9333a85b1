# Any other argument of Lightning's Trainer can be added with a plus, as in +trainer.min_steps=10.
_target_: pytorch_lightning.Trainer
max_epochs: ${schedule.epochs}
min_epochs: null
max_steps: -1
max_time: null
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
sync_batchnorm: null  # null turns it on when GPUs divide total_batch_size
accumulate_grad_batches: 1
gradient_clip_val: null
deterministic: null
benchmark: null
detect_anomaly: false
profiler: null
fast_dev_run: false
limit_train_batches: null
limit_val_batches: null
val_check_interval: null
check_val_every_n_epoch: 1
num_sanity_val_steps: 0
log_every_n_steps: 25
enable_progress_bar: true
enable_model_summary: true
