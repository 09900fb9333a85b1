"""Running a Hydra program as one job or as a sweep, which goes on past failures and ends with a summary."""

import logging
import math
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, filter_overrides
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from mvref.errors import InputError
from mvref.io.config import register_classes

_BAD_INPUT = (InputError, OSError, HydraException, OmegaConfBaseException)


@dataclass
class Job:
    """How one job ended."""

    value: Any = None  # what its function returned
    error: str = ""  # empty if it succeeded
    folder: Path | None = None  # None if its process was lost
    number: int = 0
    overrides: list[str] = field(default_factory=list)
    varied: list[str] = field(default_factory=list)  # the overrides that not all jobs of the sweep share


def run_jobs(
    config_name: str, work: Callable[[DictConfig], Any], summarise: Callable[[Path, list[Job]], None]
) -> list[Job]:
    """Run `work` on each config of the command line. A sweep then calls `summarise` with its folder."""
    jobs: list[Job] = []
    sweep: list[Path] = []
    make_launcher = Plugins.instantiate_launcher

    def job(config: DictConfig) -> Job:
        ended = _attempt(work, config)
        if HydraConfig.get().mode == RunMode.RUN:
            jobs.append(ended)
        return ended

    def recording_launcher(plugins: Plugins, hydra_context: Any, task_function: Any, config: Any) -> Any:
        sweep.append(Path(config.hydra.sweep.dir))
        launcher = make_launcher(plugins, hydra_context, task_function, config)
        return SimpleNamespace(launch=partial(_launch, launcher.launch, jobs))

    logging.raiseExceptions = False  # or a full disk prints a traceback for each line of the log
    try:
        register_classes(sys.argv[1:])
        # Hydra's callbacks learn neither a sweep's jobs nor, once one is killed, that the sweep has ended.
        with (
            patch.object(Plugins, "instantiate_launcher", recording_launcher),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # it raises its errors, instead of exiting
        ):
            hydra.main(config_path="pkg://mvref.conf", config_name=config_name, version_base="1.3")(job)()
        if sweep:
            for one in jobs:
                one.varied = [text for text in one.overrides if any(text not in j.overrides for j in jobs)]
            summarise(sweep[0], jobs)
    except _BAD_INPUT as error:
        print(f"error: {_cause(error)}", file=sys.stderr)
        sys.exit(2)
    return jobs


def exit_code(jobs: Sequence[Job]) -> int:
    """The exit code: 0, or 1 if some jobs failed, or 2 if all did."""
    failed = sum(bool(job.error) for job in jobs)
    return 0 if not failed else 1 if failed < len(jobs) else 2


def by_seed(jobs: Sequence[Job]) -> dict[str, list[Job]]:
    """The jobs that differ only in `seed`, under the settings that tell them from the others."""
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        settings = [text for text in job.varied if not text.lstrip("+").startswith("seed=")]
        groups.setdefault(" ".join(settings), []).append(job)
    return groups


def _attempt(work: Callable[[DictConfig], Any], config: DictConfig) -> Job:
    """Run one job. Bad input gives one line; a bug gives its traceback, and ends all but a sweep."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        return Job(work(config), folder=folder)
    except _BAD_INPUT as error:
        cause = f"{folder}: " * (isinstance(error, OSError) and not error.filename) + _cause(error)
        print(f"error: {cause}", file=sys.stderr)
        return Job(error=cause, folder=folder)
    except Exception as error:
        if HydraConfig.get().mode == RunMode.RUN:
            raise
        traceback.print_exc()
        return Job(error=f"{type(error).__name__}: {error}", folder=folder)


def _cause(error: BaseException) -> str:
    for ours in (one for one in (error.__cause__, error) if isinstance(one, InputError)):
        return str(ours)
    return " ".join(str(error).partition("\nConfig search")[0].split()) or type(error).__name__


def _launch(launch: Any, jobs: list[Job], job_overrides: Sequence[Any], initial_job_idx: int) -> Any:
    """Call any launcher's `launch`, add every job to `jobs`, and hand it to the sweeper as completed."""
    with _outliving_lost_jobs() if "submitit" in launch.__module__ else nullcontext():
        returns = launch(job_overrides, initial_job_idx=initial_job_idx)
    for overrides, returned in zip(job_overrides, returns, strict=True):
        job = returned.return_value
        job.number, job.overrides = len(jobs), list(filter_overrides(overrides))
        jobs.append(job)
        returned.return_value = math.nan if job.error else job.value
    return returns


@contextmanager
def _outliving_lost_jobs() -> Iterator[None]:
    """Keep submitit's launcher, which has no hook for this, from leaving at the first job that is killed."""
    import submitit

    def results_or_loss(job: Any, results: Any = submitit.Job.results) -> list[Any]:
        try:
            return results(job)
        except RuntimeError:
            lost = Job(error=f"it was killed or lost, and its log is {job.paths.stderr}")
            return [JobReturn(status=JobStatus.COMPLETED, _return_value=lost)]

    try:
        with patch.object(submitit.Job, "results", results_or_loss):
            yield
    except RuntimeError as error:
        raise InputError(f"no job could be submitted: {_cause(error)}") from error
