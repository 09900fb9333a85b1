"""What a run logs: its speed, and pictures of its patches. A logger's failure never costs the run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import cv2
import numpy as np
import pytorch_lightning as pl
import torch
from PIL import Image
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from pytorch_lightning.utilities import rank_zero_info
from torch import Tensor

from mvref.models.base import Batch
from mvref.training.fit.checkpoints import run_output

PAIRS, COLUMNS, ZOOM = 16, 4, 4
TRUE, PREDICTED = (0, 255, 0), (255, 0, 255)
log = logging.getLogger(__name__)

_REPORTING_METHODS = ("log_metrics", "log_image", "log_graph", "save", "after_save_checkpoint", "finalize")


class Speed(pl.Callback):
    """Logs the samples a second since the epoch began, and the share of the time spent waiting for data.

    A wait runs from the end of the step or validation before it until the batch is on the device.
    """

    def on_train_epoch_start(self, *_: Any) -> None:
        self._samples, self._waited, self._worked, self._since = 0, 0.0, 1e-9, perf_counter()
        self._rate = self._wait = 0.0

    def on_validation_end(self, *_: Any) -> None:
        self._since = perf_counter()

    def on_train_batch_start(self, *_: Any) -> None:
        self._waited += self._lap()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if module.device.type == "cuda":
            torch.cuda.synchronize(module.device)
        self._worked += self._lap()
        self._samples += trainer.datamodule.pairs_per_step
        self._rate, self._wait = np.divide((self._samples, self._waited), self._waited + self._worked)
        module.log_dict({"train/samples_per_second": self._rate, "train/data_wait": self._wait})

    def on_train_epoch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        speed = f"{self._rate:.1f} samples a second, {self._wait:.0%} of each step waiting for data"
        rank_zero_info(f"Epoch {trainer.current_epoch}: {speed}")

    def _lap(self) -> float:
        before, self._since = self._since, perf_counter()
        return self._since - before


class PairPictures(pl.Callback):
    """Saves each epoch's first batch of training and of validation in `pictures/`, and logs it."""

    def on_train_batch_end(self, trainer: Any, _: Any, outputs: Any, batch: Batch, batch_idx: int) -> None:
        is_due = batch_idx == 0 and trainer.is_global_zero and not trainer.sanity_checking
        if not (is_due and "offset" in outputs and {"source", "target", "offset"} <= batch.keys()):
            return
        stage, picture = "train" if trainer.training else "val", draw_pairs(batch, outputs["offset"])
        name = f"{stage}_{trainer.current_epoch:03d}" if trainer.state.fn == "fit" else "validation"
        with run_output(Path(trainer.default_root_dir), f"pictures/{name}.png") as draft:
            Image.fromarray(picture).save(draft)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image(f"{stage}/pairs", [picture], step=trainer.global_step)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(f"{stage}/pairs", picture, trainer.global_step, dataformats="HWC")

    on_validation_batch_end = on_train_batch_end  # type: ignore[assignment]


def draw_pairs(batch: Batch, predicted: Tensor) -> np.ndarray:
    """Source beside target. The truth is a green ring and the prediction a magenta dot."""
    columns = (c[:PAIRS].detach() for c in (batch["source"], batch["target"], batch["offset"], predicted))
    tiles = []
    for source, target, truth, guess in zip(*(c.float().cpu().numpy() for c in columns), strict=True):
        left, right = _enlarged(source), _enlarged(target)
        _mark(left, np.zeros(2), TRUE, filled=False)
        _mark(right, truth, TRUE, filled=False)
        _mark(right, guess, PREDICTED, filled=True)
        tiles.append(np.pad(np.hstack([left, right]), ((2, 2), (4, 4), (0, 0)), constant_values=255))
    tiles += [np.full_like(tiles[0], 255)] * (-len(tiles) % COLUMNS)
    return np.vstack([np.hstack(tiles[start : start + COLUMNS]) for start in range(0, len(tiles), COLUMNS)])


def _enlarged(patch: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((255 * patch.transpose(1, 2, 0)).repeat(ZOOM, 0).repeat(ZOOM, 1), np.uint8)


def _mark(tile: np.ndarray, offset: np.ndarray, colour: tuple[int, int, int], filled: bool) -> None:
    place = (len(tile) - 1) / 2 + ZOOM * np.clip(np.nan_to_num(offset), -len(tile), len(tile))
    centre = np.round(16 * place).astype(int).tolist()  # in sixteenths of a pixel
    cv2.circle(tile, centre, 32 if filled else 80, colour, -1 if filled else 1, cv2.LINE_AA, shift=4)


@contextmanager
def logging_run(trainer: pl.Trainer, settings: dict[str, Any]) -> Iterator[None]:
    """Record the settings, and end wandb's run with the block, or a sweep's next job would log into it."""
    for number, logger in enumerate(trainer.loggers):
        try:
            logger.log_hyperparams(settings)
        except Exception as error:  # each service has its kinds, as on a node with no network
            log.warning("%s could not start, so this run logs to CSV: %s", type(logger).__name__, error)
            logger = trainer.loggers[number] = CSVLogger(trainer.default_root_dir, name="csv")
        for name in _REPORTING_METHODS:
            if hasattr(logger, name):  # on the instance, so that callbacks still know the logger by its class
                setattr(logger, name, partial(_warn_on_failure, [], type(logger), name, logger))
    exit_code = 1
    try:
        yield
        exit_code = 0
    finally:
        if "wandb" in sys.modules and any(isinstance(logger, WandbLogger) for logger in trainer.loggers):
            _warn_on_failure([], sys.modules["wandb"], "finish", exit_code)


def _warn_on_failure(errors: list[str], owner: Any, name: str, /, *arguments: Any, **named: Any) -> None:
    """Call a function of `owner`, and warn of its first error. Unlike a closure, this pickles."""
    try:
        getattr(owner, name)(*arguments, **named)
    except Exception as error:
        if not errors:
            log.warning("The logger's %s failed; training goes on: %s", name, error)
            errors.append(str(error))
