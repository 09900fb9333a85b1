"""The Hydra entry point of `evaluate.py` and `python -m mvref.evaluation`."""

import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from mvref.errors import InputError
from mvref.evaluation.outcome import Outcome
from mvref.options import Options
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.runtime.sweeps import Job, run_jobs

# `refine.*` has the fields of Options and their defaults, which no YAML repeats.
ConfigStore.instance().store(name="refine_options", node={"refine": asdict(Options())})
# The task `cameras` adds the fields of CameraOptions.
_CAMERA_ONLY = {key: value for key, value in asdict(CameraOptions()).items() if key not in asdict(Options())}
ConfigStore.instance().store(name="camera_options", node={"refine": _CAMERA_ONLY})


def main() -> None:
    """Exits with 0, with 1 if some scenes or jobs failed, and with 2 if there is no result at all."""
    try:
        outcomes = list(map(_outcome, run_jobs("evaluate", _job, _summarise)))
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the cache.", file=sys.stderr)
        sys.exit(130)
    if any(outcome.failures or not outcome.rows for outcome in outcomes):
        sys.exit(1 if any(outcome.rows for outcome in outcomes) else 2)


def resolved(config: DictConfig, output: Path) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The settings, and apart from them the logger's, which refer to two keys that only training has."""
    with open_dict(config):
        config.output_dir, config.name = str(output), config.get("name", config.task.get("name"))
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    del plain["output_dir"], plain["name"]
    return plain, plain.pop("logger", None)


def _job(config: DictConfig) -> Outcome:
    # Imported here so that --help and --cfg need not wait for them.
    from mvref.aligners import ALIGNERS
    from mvref.evaluation.job import evaluate
    from mvref.evaluation.loggers import logging_to
    from mvref.evaluation.report.pages import as_text
    from mvref.evaluation.report.tables import failures
    from mvref.evaluation.weights import owner_of

    hydra = HydraConfig.get()
    output = Path(hydra.runtime.output_dir)
    settings, logger = resolved(config, output)
    refine = settings["refine"]
    is_named = any(text.lstrip("+").startswith("refine.aligner=") for text in hydra.overrides.task)
    if refine["weights"] and refine["aligner"] in ALIGNERS and not (is_named or settings.get("aligner")):
        refine["aligner"] = owner_of(str(refine["weights"])) or refine["aligner"]
    with logging_to(logger, settings) as log:
        outcome = evaluate(settings, output, hydra.mode == RunMode.MULTIRUN)
        log(outcome)
    if outcome.rows:
        print(f"{as_text([outcome])}\nReport: {output / 'report.html'}")
    else:
        print(*failures([outcome]) or ["error: the task gave no result"], sep="\n", file=sys.stderr)
    return outcome


def _outcome(job: Job) -> Outcome:
    return Outcome.of_failed_job(job) if job.error else job.value


def _summarise(folder: Path, jobs: list[Job]) -> None:
    from mvref.evaluation.gather import show_results, write_results

    for job in jobs:
        if job.error and job.folder:  # so that `gather` finds the failure, and no earlier sweep's figures
            with suppress(InputError, OSError):
                write_results(job.folder, [_outcome(job)], with_metrics=True)
    show_results(folder, list(map(_outcome, jobs)))
