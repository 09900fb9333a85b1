"""Sending an evaluation's results to wandb, as the config group `logger` asks."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mvref.errors import InputError, needs_torch
from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.tables import make_tables
from mvref.io.provenance import without_paths

log = logging.getLogger(__name__)


@contextmanager
def logging_to(
    logger: Mapping[str, Any] | None, settings: Mapping[str, Any]
) -> Iterator[Callable[[Outcome], None]]:
    """Yield a function that takes the outcome. The run shows as failed unless that is whole."""
    arguments, outcomes = _wandb_arguments(logger), list[Outcome]()
    try:
        yield lambda outcome: outcomes.append(outcome.shareable())
    finally:
        if arguments:
            _log_to_wandb({"config": without_paths(settings), **arguments}, outcomes)


def _wandb_arguments(logger: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Those of `wandb.init`, from a config that training gives to Lightning. None if no wandb is wanted."""
    settings = dict(logger or {})
    kind = settings.pop("_target_", "").rpartition(".")[2]
    if kind in ("", "CSVLogger"):  # every run writes its CSV
        return None
    if kind != "WandbLogger":
        raise InputError(f"evaluation takes logger=wandb or logger=csv, and not {kind}")
    with needs_torch("logger=wandb"):
        import wandb  # noqa: F401  (so that its absence shows before the run)
    offline = {"mode": "offline"} if settings.pop("offline", False) else {}
    return {"dir": settings.pop("save_dir"), "job_type": "evaluation"} | offline | settings


def _log_to_wandb(arguments: Mapping[str, Any], outcomes: list[Outcome]) -> None:
    """Each table, and each figure as `table/data/variant/metric`. A failure here costs no result."""
    import wandb

    logged: dict[str, Any] = {}
    try:
        for table in make_tables(outcomes):
            header, *rows = table.figures()
            logged[table.key] = wandb.Table(columns=header, data=rows)
            for line in table.lines:
                prefix = f"{table.key}/{line.dataset}/{line.names.variant}"
                logged |= {
                    f"{prefix}/{key}": value for key, value in line.figures.items() if value is not None
                }
        run = wandb.init(**arguments)
        run.log(logged)
        run.finish(exit_code=int(not any(outcome.rows and not outcome.failures for outcome in outcomes)))
    except Exception as error:  # wandb has its errors for the network, the account and the disk
        log.warning("wandb did not take the results, which are in the run's folder: %s", error)
