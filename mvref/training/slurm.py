"""Training as a SLURM job: its place among the job's tasks, its folder, and being queued again.

Nothing here imports torch, so that a job is ready for signals as soon as it starts.
"""

import hashlib
import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

log = logging.getLogger(__name__)

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # the ids of a batch script's and an interactive shell's own steps


@dataclass(frozen=True)
class Step:
    """The tasks that one `srun` started."""

    tasks: int
    nodes: int
    even: bool  # whether every node has as many


def current_step() -> Step | None:
    """None unless `srun` started this process. SLURM_NTASKS cannot tell, since a batch script has it too."""
    step = os.environ.get("SLURM_STEP_ID", "")
    if not step.isdigit() or int(step) >= _FIRST_SPECIAL_STEP or "SLURM_PTY_PORT" in os.environ:
        return None
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1"))
    nodes = int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES", "1"))
    even = tasks % nodes == 0 and "," not in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    return Step(tasks, nodes, even)


def job_id() -> str | None:
    """As `scontrol` takes it. One job of an array has the array's own id, which would mean all of them."""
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
    step = current_step()
    return f"job{job}.{os.environ['SLURM_STEP_ID']}-{command}" if step and step.tasks > 1 else None


def requeue_on_warning() -> None:
    """Have the job queued again when `sbatch --signal=USR1` warns that its time is nearly over.

    The first process asks for that. All go on training until SLURM ends them, so none sees another fail.
    """
    if (job := job_id()) is None or not hasattr(signal, "SIGUSR1") or not _in_main_thread():
        return
    if any(os.environ.get(rank, "0") != "0" for rank in ("SLURM_PROCID", "LOCAL_RANK")):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        return
    first_process = os.getpid()

    def requeue(number: int, frame: FrameType | None) -> None:
        if os.getpid() != first_process:  # a fork of it
            return
        log.warning("Job %s is running out of time. It is queued again, to resume from last.ckpt", job)
        try:
            subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        except (OSError, subprocess.SubprocessError) as error:
            log.warning("It could not be queued again, and trains on for now: %s", error)

    signal.signal(signal.SIGUSR1, requeue)


def ignore_warning_signals() -> None:
    """For loader workers, which SLURM signals too, and which would die or run their parent's handler."""
    for name in ("USR1", "USR2", os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")):
        if hasattr(signal, f"SIG{name}"):
            signal.signal(getattr(signal, f"SIG{name}"), signal.SIG_IGN)


def end_at_once_on_sigterm() -> None:
    """SLURM ends all of a job's processes together, and last.ckpt is always whole.

    One that outlived its workers or its peers would report their deaths as the run's failure.
    """
    if job_id() is not None and _in_main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def ending_at_once_on_sigterm() -> Iterator[None]:
    before = signal.getsignal(signal.SIGTERM)
    end_at_once_on_sigterm()
    try:
        yield
    finally:
        if before is not None and _in_main_thread():
            signal.signal(signal.SIGTERM, before)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
