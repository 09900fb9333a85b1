"""A run's checkpoints: `last.ckpt` after every epoch, and `best.ckpt` by validation error."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from mvref.io.atomic import atomic_output

LAST = "last.ckpt"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own moves the file in from the system's temporary folder, which a kill can interrupt."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_output(path) as draft:
            torch.save(checkpoint, draft)


def checkpoint_callbacks(folder: Path) -> list[pl.Callback]:
    # `save_last` on the monitored callback would go stale whenever an epoch is not the best.
    return [
        ModelCheckpoint(
            folder, "best", monitor="val/epe", enable_version_counter=False, save_on_train_epoch_end=False
        ),
        ModelCheckpoint(folder, Path(LAST).stem, enable_version_counter=False, save_on_train_epoch_end=True),
    ]
