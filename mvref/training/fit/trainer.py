"""One training run, from its configuration to its exported weights."""

import hashlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import cv2
import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from mvref.errors import InputError
from mvref.models.base import Model
from mvref.models.storage import check_header, export_model, load_into, read_weights
from mvref.models.weights import is_safetensors
from mvref.training.fit.checkpoints import LAST, AtomicCheckpointIO, checkpoint_callbacks
from mvref.training.fit.module import TrainingModule
from mvref.training.fit.pictures import PairPictures

log = logging.getLogger(__name__)

EXPORTED = "weights.safetensors"
_IRRELEVANT_WARNINGS = (
    "Checkpoint directory .* exists and is not empty",
    "The `srun` command is available",
    ".*isinstance.treespec, LeafSpec",
    "Precision .* is not supported by the model summary",
    "Total length of `list` across ranks is zero",
)


def fit(config: DictConfig) -> float | None:
    for message in _IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(_is_no_advert)
    output = Path(str(config.output_dir))
    data = instantiate(config.data, _convert_="all")
    data.check()
    if config.threads:
        torch.set_num_threads(config.threads)
    cv2.setNumThreads(0)  # patches are too small for its threads, which also hang in forked workers

    pl.seed_everything(config.seed, verbose=False)
    model = instantiate(config.model, _convert_="all")
    checkpoint = _start(model, config, output)
    schedule = instantiate(config.schedule, _convert_="all")
    del schedule["epochs"]  # the trainer's config takes it
    trainer = make_trainer(config, output)
    try:
        _record_settings(trainer, config)
        trainer.fit(
            TrainingModule(model, **schedule), datamodule=data, ckpt_path=checkpoint, weights_only=True
        )
    finally:
        if isinstance(trainer.logger, WandbLogger):
            sys.modules["wandb"].finish()  # or the next job of a sweep would log into this run
    if trainer.is_global_zero:
        export_model(model, output / EXPORTED)
        log.info("Wrote %s", output / EXPORTED)
    error = trainer.callback_metrics.get("val/epe")
    return None if error is None else float(error)


def make_trainer(config: DictConfig, output: Path) -> pl.Trainer:
    extra: dict[str, Any] = {
        key: instantiate(config.trainer.get(key), _convert_="all")
        for key in ("callbacks", "plugins")
        if key in config.trainer
    }
    plugins = [AtomicCheckpointIO(), *extra.get("plugins", ())]
    if SLURMEnvironment.detect() and not any(isinstance(plugin, SLURMEnvironment) for plugin in plugins):
        # SLURM and submitit requeue the job, and it finds last.ckpt. Lightning's own way would race them.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    build = instantiate(config.trainer, _partial_=True, _convert_="all")
    try:
        return build(
            default_root_dir=output,
            logger=_make_logger(config, output),
            callbacks=[
                PairPictures(output / "pictures"),
                *checkpoint_callbacks(output),
                *extra.get("callbacks", ()),
            ],
            plugins=plugins,
        )
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"the trainer's settings: {error}") from error


def _is_no_advert(record: logging.LogRecord) -> bool:
    return "Tip: " not in record.getMessage()


def _make_logger(config: DictConfig, output: Path) -> Any:
    if not config.get("logger"):
        return False
    build = instantiate(config.logger, _partial_=True, _convert_="all")
    if build.func is not WandbLogger or build.keywords.get("id"):
        return build()
    # One id for each run folder, so that a resumed run continues its curves.
    return build(id=hashlib.sha256(bytes(output.resolve())).hexdigest()[:16])


def _record_settings(trainer: pl.Trainer, config: DictConfig) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True)
    for logger in trainer.loggers:
        logger.log_hyperparams(settings)


def _start(model: Model, config: DictConfig, output: Path) -> Path | None:
    """Give the model its starting weights. Returns the checkpoint to resume from, if there is one."""
    checkpoint = Path(str(config.ckpt_path)).expanduser() if config.ckpt_path else None
    # A requeued job repeats its command, and by then its own checkpoint is the newer one.
    if (output / LAST).exists() and (checkpoint is None or os.environ.get("SLURM_RESTART_COUNT", "0") != "0"):
        checkpoint = output / LAST
    source = checkpoint or (config.weights and Path(str(config.weights)).expanduser())
    if not source:
        model.initialize()
        return None
    header, tensors = read_weights(source)
    check_header(header, model.name, source)
    load_into(model, tensors, source)
    if checkpoint and is_safetensors(checkpoint):
        raise InputError(f"{checkpoint}: exported weights cannot be resumed; start from them with weights=")
    log.info("%s from %s", "Resuming" if checkpoint else "Starting", source)
    return checkpoint
