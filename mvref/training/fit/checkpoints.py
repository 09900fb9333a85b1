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

from mvref.errors import InputError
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
        raise InputError(f"{folder / name}: cannot write it: {error.strerror or error}") from error


class RecordedCheckpointIO(TorchCheckpointIO):
    """Lightning's own moves the file in from the system's temporary folder, which a kill can interrupt."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder.resolve()

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(
            checkpoint, packed := io.BytesIO()
        )  # writing a file, it would not say that the disk is full
        file = Path(path).parent.resolve() / Path(path).name
        with (
            run_output(self.folder, file.name) if file.parent == self.folder else atomic_output(file) as draft
        ):
            draft.write_bytes(packed.getbuffer())


class ExportWeights(pl.Callback):
    """Runs before the loggers finish, which can take minutes, or fail."""

    def on_fit_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            with run_output(folder := Path(trainer.default_root_dir), EXPORTED) as draft:
                write_weights(pl_module.header(), pl_module.model.state_dict(), draft)
            rank_zero_info(f"Wrote {folder / EXPORTED}")


class _Checkpoint(ModelCheckpoint):
    """One file of a fixed name. It needs no state in checkpoints, where Lightning's would put paths."""

    def __init__(self, path: Path, **settings: Any) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False, **settings)
        self.path = path

    def state_dict(self) -> dict[str, Any]:
        return {}


class LastCheckpoint(_Checkpoint):
    """Stays at the last whole epoch, so that one which `max_time` or `max_steps` cut short starts again."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.is_last_batch or not trainer.current_epoch:
            super().on_train_epoch_end(trainer, pl_module)
        if not trainer.is_last_batch:
            rank_zero_info(f"Epoch {trainer.current_epoch} was cut short. A resumed run starts it again.")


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
        self.monitor = pl_module.monitored(trainer.callback_metrics)
        super().on_validation_end(trainer, pl_module)


def best_score(path: Path) -> dict[str, Any]:
    """The `metric`, `score` and `epoch` of a checkpoint's validation. Empty if it records none."""
    return read_checkpoint(path).get(STATE_KEY, {}).get("validated", {}) if path.exists() else {}


def checkpoint_callbacks(folder: Path) -> list[pl.Callback]:
    # `save_last` on the monitored callback would go stale whenever an epoch is not the best.
    return [
        BestCheckpoint(folder / BEST, monitor="val/loss", save_on_train_epoch_end=False),
        LastCheckpoint(folder / LAST, save_on_train_epoch_end=True),
        ExportWeights(),
    ]
