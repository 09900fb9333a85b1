"""What a run saves: `last.ckpt` after every epoch, `best.ckpt` by its metric, and its final weights."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities import rank_zero_info

from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.record import Record
from mvref.models.checkpoint import read_checkpoint
from mvref.models.storage import write_weights
from mvref.training.fit.module import STATE_KEY

FILES = LAST, BEST, EXPORTED = "last.ckpt", "best.ckpt", "weights.safetensors"


@contextmanager
def run_output(folder: Path, name: str) -> Iterator[Path]:
    """A draft of one of the run's files."""
    try:
        with Record(folder).output(name) as draft:
            yield draft
    except OSError as error:
        raise OSError(f"{folder / name}: cannot write it: {error.strerror or error}") from error


class RecordedCheckpointIO(TorchCheckpointIO):
    """Atomic checkpoints. Lightning moves a file in from the temporary folder, which a kill can interrupt."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, packed := io.BytesIO())  # given a file, it would not say that the disk is full
        is_in_run = Path(path).parent.resolve() == self.folder
        with run_output(self.folder, Path(path).name) if is_in_run else atomic_output(path) as draft:
            draft.write_bytes(packed.getbuffer())


class _Checkpoint(ModelCheckpoint):
    """One file of a fixed name. It needs no state in checkpoints, where Lightning's would put paths."""

    def __init__(self, path: Path, **settings: Any) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False, **settings)
        self.path = path

    def state_dict(self) -> dict[str, Any]:
        return {}


class LastCheckpoint(_Checkpoint):
    """The last whole epoch, and the final weights. `save_last` would go stale when an epoch is not best."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_last_batch or not trainer.current_epoch:
            super().on_train_epoch_end(trainer, pl_module)
        if not trainer.is_last_batch:
            rank_zero_info(f"Epoch {trainer.current_epoch} was cut short. A resumed run starts it again.")

    def on_fit_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:  # before the loggers finish, which can take minutes, or fail
            with run_output(self.path.parent, EXPORTED) as draft:
                write_weights(pl_module.header(), pl_module.model.state_dict(), draft)
            rank_zero_info(f"Wrote {self.path.with_name(EXPORTED)}")


class BestCheckpoint(_Checkpoint):
    """Monitors the model's metric, which may be known only once the model has been validated."""

    def setup(self, trainer: pl.Trainer, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if pl_module.model.metric and pl_module.model.higher_is_better:
            self.mode, self.kth_value = "max", torch.tensor(-torch.inf)
        if stage == "fit" and (best := best_score(self.path)):
            self.kth_best_model_path = self.best_model_path = self.format_checkpoint_name({})
            self.kth_value = self.best_model_score = torch.tensor(best["score"])
            self.best_k_models = {self.best_model_path: self.kth_value}

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.monitor = pl_module.validated["metric"]
        super().on_validation_end(trainer, pl_module)


def best_score(path: Path) -> dict[str, Any]:
    """The `metric`, `score` and `epoch` of a checkpoint's validation. Empty if it records none."""
    return read_checkpoint(path).get(STATE_KEY, {}).get("validated", {}) if path.exists() else {}
