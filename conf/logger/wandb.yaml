_target_: pytorch_lightning.loggers.WandbLogger
save_dir: ${output_dir}
project: mvref
entity: null
name: ${name}
id: null  # null gives each run its own, and a resumed run continues its curves
offline: false
