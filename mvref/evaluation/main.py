"""The Hydra entry point of `evaluate.py` and `python -m mvref.evaluation`."""

import logging
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from mvref.errors import InputError, needs_torch
from mvref.evaluation.outcome import Outcome
from mvref.io.provenance import without_paths
from mvref.options import Options
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.runtime.sweeps import Job, run_jobs

# `refine.*` has the fields of Options and their defaults, which no YAML repeats. `task=cameras` adds more.
_CAMERA_ONLY = {key: value for key, value in asdict(CameraOptions()).items() if key not in asdict(Options())}
ConfigStore.instance().store(name="refine_options", node={"refine": asdict(Options())})
ConfigStore.instance().store(name="camera_options", node={"refine": _CAMERA_ONLY})


def main() -> None:
    """Run the command line. It exits with 1 if some scenes or jobs failed, and 2 if there is no result."""
    try:
        outcomes = list(map(Outcome.of_job, run_jobs("evaluate", _job, _summarise)))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the cache.", file=sys.stderr)
        sys.exit(130)
    if any(outcome.failures or not outcome.rows for outcome in outcomes):
        sys.exit(1 if any(outcome.rows for outcome in outcomes) else 2)


def resolved(config: DictConfig, output: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings, and apart from them the logger's, which refer to two keys that only training has."""
    with open_dict(config):
        config.output_dir, config.name = str(output), config.get("name", config.task.get("name"))
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    del plain["output_dir"], plain["name"]
    return plain, plain.pop("logger", None) or {}


def _job(config: DictConfig) -> Outcome:
    # Imported here so that --help and --cfg need not wait for them.
    from mvref.aligners import ALIGNERS
    from mvref.evaluation.job import evaluate
    from mvref.evaluation.report.pages import as_text
    from mvref.evaluation.report.tables import failures
    from mvref.evaluation.weights import owner_of

    hydra = HydraConfig.get()
    settings, logger = resolved(config, output := Path(hydra.runtime.output_dir))
    refine, outcomes = settings["refine"], []
    is_named = any(text.lstrip("+").startswith("refine.aligner=") for text in hydra.overrides.task)
    if refine["weights"] and refine["aligner"] in ALIGNERS and not (is_named or settings.get("aligner")):
        refine["aligner"] = owner_of(str(refine["weights"])) or refine["aligner"]
    if (kind := logger.pop("_target_", "CSVLogger").rpartition(".")[2]) == "WandbLogger":
        with needs_torch("logger=wandb"):
            import wandb  # before the run, so that its absence costs no work
    elif kind != "CSVLogger":  # every run writes its CSV
        raise InputError(f"evaluation takes logger=wandb or logger=csv, and not {kind}")
    try:
        outcomes.append(outcome := evaluate(settings, output, hydra.mode == RunMode.MULTIRUN))
    finally:
        if kind == "WandbLogger":
            _log_to_wandb(wandb, {"config": without_paths(settings)} | logger, outcomes)
    if outcome.rows:
        print(f"{as_text(outcomes)}\nReport: {output / 'report.html'}")
    else:
        print(*failures(outcomes) or ["error: the task gave no result"], sep="\n", file=sys.stderr)
    return outcome


def _log_to_wandb(wandb: Any, arguments: dict[str, Any], outcomes: list[Outcome]) -> None:
    """Send each table, and each figure as `table/data/variant/metric`. `arguments` are Lightning's."""
    from mvref.evaluation.report.tables import make_tables

    arguments |= {"mode": "offline"} if arguments.pop("offline", False) else {}
    arguments |= {"dir": arguments.pop("save_dir"), "job_type": "evaluation"}
    try:
        logged = {}
        for table in make_tables([outcome.shareable() for outcome in outcomes]):
            header, *rows = table.figures()
            logged[table.key] = wandb.Table(columns=header, data=rows)
            for line in table.lines:
                prefix = f"{table.key}/{line.dataset}/{line.names.variant}"
                logged |= {f"{prefix}/{key}": one for key, one in line.figures.items() if one is not None}
        (run := wandb.init(**arguments)).log(logged)
        run.finish(exit_code=int(not any(outcome.rows and not outcome.failures for outcome in outcomes)))
    except Exception as error:  # of the network, the account or the disk, none of which may cost a result
        logging.warning("wandb did not take the results, which are in the run's folder: %s", error)


def _summarise(folder: Path, jobs: list[Job]) -> None:
    from mvref.evaluation.gather import show_results, write_results

    for job in jobs:
        if job.error and job.folder:  # so that `gather` finds the failure, and no earlier sweep's figures
            with suppress(InputError, OSError):
                write_results(job.folder, [Outcome.of_job(job)], with_metrics=True)
    show_results(folder, list(map(Outcome.of_job, jobs)))
