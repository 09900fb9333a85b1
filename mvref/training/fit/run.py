"""The Hydra entry point of `train.py` and `python -m mvref.training`, and a sweep's summary."""

import os
import statistics
import sys
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mvref.errors import needs_torch
from mvref.io.outputs.record import Record
from mvref.io.provenance import without_paths
from mvref.report import typeset
from mvref.runtime.sweeps import Job, by_seed, exit_code, run_jobs
from mvref.training.fit import slurm

HEADER = ["job", "settings", "metric", "best", "epoch", "spread", "error"]


def main() -> None:
    slurm.requeue_on_warning()
    if name := slurm.run_name(sys.argv[1:]):
        os.environ["MVREF_RUN_NAME"] = name  # conf/train.yaml takes it in place of the time
    sys.exit(exit_code(run_jobs("train", _job, summarise)))


def _job(config: DictConfig) -> Any:
    with needs_torch("training"):  # imported here, so that --help and --cfg need not wait for torch
        from mvref.training.fit.trainer import run
    return run(config)


def summarise(folder: Path, jobs: list[Job]) -> None:
    """Print and write the table, in which jobs that differ only in `seed` share a row."""
    rows: list[list[Any]] = []
    for settings, group in by_seed(jobs).items():
        done = [job for job in group if not job.error]
        rows += [_row(settings, done)] if done else []
        for job in (job for job in group if job.error):
            rows.append([str(job.number), " ".join(job.varied), "failed", None, "", None, job.error])
    rows = without_paths(rows)
    cells = [[f"{one:.5g}" if isinstance(one, float) else one or "-" for one in row[:-1]] for row in rows]
    print(f"\n{typeset.aligned([HEADER[:-1], *cells], 3)}")
    print("".join(f"Job {row[0]} failed: {row[-1]}\n" for row in rows if row[-1]), end="")
    with Record(folder).output("results.csv") as draft:
        draft.write_text(typeset.as_csv([HEADER, *rows]), encoding="utf-8")
    print(f"The sweep's summary: {folder / 'results.csv'}")
    if any(job.value.outcomes for job in jobs if not job.error):
        from mvref.evaluation.trained import gather_trainings  # here, since most sweeps need none of it

        gather_trainings(folder / "evaluation", jobs, lambda job: job.value.outcomes)


def _row(settings: str, jobs: list[Job]) -> list[Any]:
    scored = [job.value for job in jobs if job.value.score is not None]
    mean = statistics.fmean(one.score for one in scored) if scored else None
    spread = statistics.stdev(one.score for one in scored) if len(scored) > 1 else None
    numbers, epochs = " ".join(str(job.number) for job in jobs), " ".join(str(one.epoch) for one in scored)
    return [numbers, settings, jobs[0].value.metric, mean, epochs.replace("None", ""), spread, ""]
