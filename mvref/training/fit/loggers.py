"""A run's loggers, whose failures never cost the run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from hydra.utils import instantiate
from omegaconf import DictConfig
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

log = logging.getLogger(__name__)

_REPORTING_METHODS = ("log_metrics", "log_image", "log_graph", "save", "after_save_checkpoint", "finalize")


def make_logger(config: DictConfig, run_id: str) -> Logger | bool:
    """A resumed run has the `run_id` that it began with, and so continues its curves."""
    if not config.get("logger"):
        return False
    build = instantiate(config.logger, _partial_=True, _convert_="all")
    return build(id=build.keywords.get("id") or run_id) if build.func is WandbLogger else build()


@contextmanager
def logging_run(trainer: pl.Trainer, settings: dict[str, Any]) -> Iterator[None]:
    """Ends wandb's run as the block ends, or the next job of a sweep would log into it."""
    _start_loggers(trainer, settings)
    exit_code = 1
    try:
        yield
        exit_code = 0
    finally:
        if "wandb" in sys.modules and any(isinstance(logger, WandbLogger) for logger in trainer.loggers):
            try:
                sys.modules["wandb"].finish(exit_code)
            except Exception as error:
                log.warning("wandb could not finish its run: %s", error)


def _start_loggers(trainer: pl.Trainer, settings: dict[str, Any]) -> None:
    """Record the settings. A logger that cannot start, as on a node with no network, gives way to CSV."""
    started = []
    for logger in trainer.loggers:
        try:
            logger.log_hyperparams(settings)
        except Exception as error:  # each service has errors of its own
            log.warning("%s could not start, so this run logs to CSV: %s", type(logger).__name__, error)
            logger = CSVLogger(trainer.default_root_dir, name="csv")
        for name in _REPORTING_METHODS:
            if hasattr(logger, name):  # on the instance, so that callbacks still know the logger by its class
                setattr(logger, name, _WarnOnFailure(logger, name))
        started.append(logger)
    trainer.loggers = started


class FlushEachEpoch(pl.Callback):
    """A job may be ended at any moment, and its curves should reach as far as its checkpoint."""

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        for logger in trainer.loggers:
            logger.save()


class _WarnOnFailure:
    """A logger's method that warns of its first error, and raises none. Unlike a closure, it pickles."""

    def __init__(self, logger: Logger, method: str) -> None:
        self.logger, self.method, self.warned = logger, method, False

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        try:
            getattr(type(self.logger), self.method)(self.logger, *arguments, **keywords)
        except Exception as error:
            if not self.warned:
                log.warning(
                    "%s.%s failed; training goes on: %s", type(self.logger).__name__, self.method, error
                )
            self.warned = True
