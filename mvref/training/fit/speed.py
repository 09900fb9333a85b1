"""Logging how fast a run trains, and how much of each step it waits for data."""

from time import perf_counter
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_info

from mvref.models.base import Batch
from mvref.training.fit.module import batch_size


class Speed(pl.Callback):
    """A step's wait runs from the end of the step or validation before it until its batch is on the device.

    The curves have the means since the epoch began, and the log has a line for each epoch.
    """

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._samples, self._waited, self._worked, self._since = 0, 0.0, 0.0, perf_counter()

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._since = perf_counter()

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        self._waited += self._lap()

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        if pl_module.device.type == "cuda":
            torch.cuda.synchronize(pl_module.device)
        self._worked += self._lap()
        self._samples += pl_module.samples_per_step or batch_size(batch) * trainer.world_size
        rate, wait = self._means()
        pl_module.log_dict({"train/samples_per_second": rate, "train/data_wait": wait})

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        rate, wait = self._means()
        speed = f"{rate:.1f} samples a second, {wait:.0%} of each step waiting for data"
        rank_zero_info(f"Epoch {trainer.current_epoch}: {speed}")

    def _lap(self) -> float:
        before, self._since = self._since, perf_counter()
        return self._since - before

    def _means(self) -> tuple[float, float]:
        seconds = max(self._waited + self._worked, 1e-9)
        return self._samples / seconds, self._waited / seconds
