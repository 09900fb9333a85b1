"""Logging pictures of patch pairs, with the true and the predicted position marked."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pytorch_lightning as pl
from PIL import Image
from pytorch_lightning.loggers import TensorBoardLogger, WandbLogger
from torch import Tensor

from mvref.models.base import Batch
from mvref.training.fit.checkpoints import run_output

PAIRS = 16
COLUMNS = 4
ZOOM = 4
TRUE, PREDICTED = (0, 255, 0), (255, 0, 255)


class PairPictures(pl.Callback):
    """Saves each epoch's first batch of training and of validation in `pictures/`, and logs it."""

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        if batch_idx == 0 and "offset" in outputs:
            self._log(trainer, "train", batch, outputs["offset"])

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == 0 and "offset" in outputs and not trainer.sanity_checking:
            self._log(trainer, "val", batch, outputs["offset"])

    def _log(self, trainer: pl.Trainer, stage: str, batch: Batch, predicted: Tensor) -> None:
        if not trainer.is_global_zero or not {"source", "target", "offset"} <= batch.keys():
            return
        picture = draw_pairs(batch, predicted)
        name = f"{stage}_{trainer.current_epoch:03d}" if trainer.state.fn == "fit" else "validation"
        with run_output(Path(trainer.default_root_dir), f"pictures/{name}.png") as draft:
            Image.fromarray(picture).save(draft)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image(f"{stage}/pairs", [picture], step=trainer.global_step)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(f"{stage}/pairs", picture, trainer.global_step, dataformats="HWC")


def draw_pairs(batch: Batch, predicted: Tensor) -> np.ndarray:
    """Source beside target. The truth is a green ring and the prediction a magenta dot."""
    columns = (batch["source"], batch["target"], batch["offset"], predicted)
    tiles = []
    for source, target, truth, guess in zip(
        *(c[:PAIRS].detach().float().cpu().numpy() for c in columns), strict=True
    ):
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
