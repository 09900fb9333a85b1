"""Spreading numbered shards of some work over an array of SLURM jobs.

The stored shards are the only record of success. So nothing depends on SLURM's accounting, which not
every cluster keeps, and nothing that a job pickled is read.
"""

import logging
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.options import Options

log = logging.getLogger("mvref")

ATTEMPTS = 3  # in a row that finish no shard
_POLL_SECONDS = (1.0, 30.0)  # at first, and at most
_SILENT_POLLS = 20  # that squeue may fail in a row

Task = Callable[[list[int]], None]  # what a job runs: it stores each of these shards
Gather = Callable[[Sequence[int]], list[int]]  # takes up the finished ones, and lists the others


@dataclass
class _Job:
    name: str  # SLURM's id
    shards: list[int]
    log: Path
    failures: int = 0  # earlier jobs for these shards that ended early, since one was last finished


def run_on_slurm(task: Task, missing: list[int], gather: Gather, folder: Path, options: Options) -> None:
    """Submit jobs, and return once `gather` has had all of `missing`."""
    settings = _settings(options)
    groups = [group.tolist() for group in np.array_split(missing, min(options.slurm or 1, len(missing)))]
    jobs = _submit(task, groups, settings, folder)
    log.info("Submitted %d SLURM jobs; their logs are in %s", len(jobs), folder)
    try:
        pause = _POLL_SECONDS[0]
        while jobs:
            time.sleep(pause)
            pause = min(1.05 * pause, _POLL_SECONDS[1])
            queued = _queued()  # before gathering, or a job that ends in between would seem lost
            for job in list(jobs):
                left = gather(job.shards)
                if len(left) < len(job.shards):
                    job.failures = 0
                job.shards = left
                if not left:
                    jobs.remove(job)
                elif job.name not in queued:
                    jobs[jobs.index(job)] = _resubmit(job, task, settings, folder)
    finally:
        if jobs:
            subprocess.run(["scancel", *(job.name for job in jobs)], check=False, capture_output=True)


def _settings(options: Options) -> dict[str, Any]:
    """sbatch's long options. A value of True is a bare flag."""
    settings: dict[str, Any] = {"job_name": "mvref-align", "time": 240, "cpus_per_task": options.threads or 4}
    for key, value in (options.slurm_options or {}).items():
        if not re.fullmatch(r"[a-z][a-z_-]*", str(key)) or not str(value).isprintable():
            raise InputError(f"SLURM option {key!r}: expected an option of sbatch, with a value on one line")
        settings[key.replace("-", "_")] = value
    return settings


def _submit(task: Task, groups: list[list[int]], settings: dict[str, Any], folder: Path) -> list[_Job]:
    try:
        import submitit
    except ImportError as error:
        raise InputError("option slurm needs submitit: install mvref with its extra, [slurm]") from error
    for absent in filterfalse(shutil.which, ("sbatch", "srun", "squeue", "scancel")):
        raise InputError(f"option slurm needs a machine that can submit jobs, and this one has no {absent}")
    executor = submitit.SlurmExecutor(folder)
    executor.update_parameters(additional_parameters=settings, stderr_to_stdout=True)
    site = {key: value for key, value in os.environ.items() if key.startswith(("SLURM_CONF", "SBATCH_"))}
    try:
        with submitit.helpers.clean_env():  # this process may itself be a job, whose limits must not leak
            os.environ.update(site)
            submitted = executor.map_array(task, groups)
    except submitit.core.utils.FailedJobError as error:
        raise InputError(f"SLURM refused the jobs: {error}") from error
    return [_Job(job.job_id, group, job.paths.stdout) for job, group in zip(submitted, groups, strict=True)]


def _resubmit(lost: _Job, task: Task, settings: dict[str, Any], folder: Path) -> _Job:
    if lost.failures + 1 >= ATTEMPTS:
        ending = lost.log.read_text(errors="replace")[-1500:] if lost.log.is_file() else "(it wrote none)"
        raise OSError(f"{ATTEMPTS} SLURM jobs in a row ended early. The last log, {lost.log}:\n{ending}")
    log.warning("SLURM job %s ended with %d shards to go; running them again.", lost.name, len(lost.shards))
    (job,) = _submit(task, [lost.shards], settings, folder)
    return replace(job, failures=lost.failures + 1)


def _queued() -> set[str]:
    """The ids of this user's waiting and running jobs. A busy controller is asked again."""
    command = ["squeue", "--noheader", "--all", "--array", f"--user={os.getuid()}", "--format=%i"]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    for _ in range(_SILENT_POLLS):
        answer = subprocess.run(command, check=False, capture_output=True, text=True, env=environment)
        if answer.returncode == 0:
            return set(answer.stdout.split())
        time.sleep(_POLL_SECONDS[1])
    raise OSError(f"squeue does not answer: {answer.stderr.strip()}")
