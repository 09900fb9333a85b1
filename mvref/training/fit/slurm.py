"""Training as a SLURM job: its place among the job's tasks, its folder, and being queued again.

Nothing here imports torch, so that a job is ready for signals as soon as it starts.
"""

import hashlib
import logging
import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

log = logging.getLogger(__name__)

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # the ids of a batch script's and an interactive shell's steps


def srun_tasks() -> int:
    """How many tasks the `srun` of this process started, or 0. A batch script has SLURM_NTASKS too."""
    step = os.environ.get("SLURM_STEP_ID", "")
    if not step.isdigit() or int(step) >= _FIRST_SPECIAL_STEP or "SLURM_PTY_PORT" in os.environ:
        return 0
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1"))


def job_id() -> str | None:
    """The id that `scontrol` takes. One job of an array has the array's, which would mean all of them."""
    if "SLURM_ARRAY_TASK_ID" in os.environ and "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def run_name(arguments: Sequence[str]) -> str | None:
    """A name that all tasks of a run agree on, also when it is requeued, and that no other run has."""
    if (job := job_id()) is None:
        return None
    command = hashlib.sha256(repr(list(arguments)).encode()).hexdigest()[:8]
    if os.environ.get("ENVIRONMENT") == "BATCH":  # as sbatch sets it
        return f"job{job}-{command}"
    return f"job{job}.{os.environ['SLURM_STEP_ID']}-{command}" if srun_tasks() > 1 else None


def requeue_on_warning() -> None:
    """Have the job queued again when `sbatch --signal=USR1` warns that its time is nearly over.

    The first process asks for that. All go on training until SLURM ends them, so none sees another fail.
    """
    if (job := job_id()) is None or not hasattr(signal, "SIGUSR1"):
        return
    first_process = os.getpid()

    def requeue(*_: Any) -> None:
        if os.getpid() != first_process:  # a fork of it
            return
        log.warning("Job %s is running out of time. It is queued again, to resume from last.ckpt", job)
        try:
            subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        except (OSError, subprocess.SubprocessError) as error:
            log.warning("It could not be queued again, and trains on for now: %s", error)

    is_first = all(os.environ.get(rank, "0") == "0" for rank in ("SLURM_PROCID", "LOCAL_RANK"))
    signal.signal(signal.SIGUSR1, requeue if is_first else signal.SIG_IGN)


def ignore_warning_signals() -> None:
    """Keep a loader worker, which SLURM signals too, from dying or running its parent's handler."""
    for name in ("USR1", "USR2", os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")):
        if hasattr(signal, f"SIG{name}"):
            signal.signal(getattr(signal, f"SIG{name}"), signal.SIG_IGN)


def end_at_once_on_sigterm() -> None:
    """Drop Lightning's and submitit's handlers: SLURM ends all processes together, and last.ckpt is whole.

    One that outlived its workers or its peers would report their deaths as the run's failure.
    """
    if job_id() is not None:
        with suppress(ValueError):  # only the main thread has signals
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
