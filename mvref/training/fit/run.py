"""The Hydra entry point of `train.py` and `python -m mvref.training`."""

import os
import sys

from omegaconf import DictConfig

from mvref.errors import needs_torch
from mvref.runtime.sweeps import exit_code, run_jobs
from mvref.training import slurm
from mvref.training.fit.sweep import Result, summarise


def main() -> None:
    slurm.requeue_on_warning()
    if name := slurm.run_name(sys.argv[1:]):
        os.environ["MVREF_RUN_NAME"] = name  # conf/train.yaml takes it in place of the time
    sys.exit(exit_code(run_jobs("train", _job, summarise)))


def _job(config: DictConfig) -> Result:
    with needs_torch("training"):  # imported here, so that --help and --cfg need not wait for torch
        from mvref.training.fit.trainer import run
    return run(config)
