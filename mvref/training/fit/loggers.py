"""A run's loggers, whose failures never cost the run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import CSVLogger, WandbLogger

log = logging.getLogger(__name__)

_REPORTING_METHODS = ("log_metrics", "log_image", "log_graph", "save", "after_save_checkpoint", "finalize")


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
