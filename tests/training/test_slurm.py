"""Against the SLURM that `.ci/slurm start` runs."""

import os
import subprocess
import time

import numpy as np
import pytest
from PIL import Image

from tests.training.helpers import QUIET, SHORT_EPOCHS, TINY, finish, recorder, start, steps

pytestmark = pytest.mark.skipif(
    not os.environ.get("MVREF_TEST_SLURM"), reason="needs the test SLURM: eval $(.ci/slurm start DIR)"
)
SMALL_JOBS = ["--multirun", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"]


def wait_for_epoch(process, folder, epoch):
    deadline = time.monotonic() + 300
    while not (
        (folder / "steps1.jsonl").exists() and f'"epoch": {epoch}' in (folder / "steps1.jsonl").read_text()
    ):
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.2)


def test_a_sweep_runs_as_an_array(smoke, tmp_path):
    sweep = ["hydra/launcher=slurm", f"hydra.sweep.dir='{tmp_path}'", "schedule.optimizer.lr=0.001,0.01"]
    finish(
        start("train.py", *SMALL_JOBS, *smoke, *TINY, *QUIET, *SHORT_EPOCHS, recorder(), *sweep, cwd=tmp_path)
    )
    assert [steps(tmp_path / job)[0]["rate"] for job in "01"] == [0.001, 0.01]
    assert len(list(tmp_path.glob(".submitit/*_[01]/*_result.pkl"))) == 2


def test_a_preempted_job_of_two_tasks_resumes(smoke, tmp_path):
    one_node = [
        f"hydra.launcher.{setting}" for setting in ("nodes=1", "tasks_per_node=2", "gpus_per_node=null")
    ]
    job = ["hydra/launcher=slurm_nodes", "trainer=slurm", *one_node, f"hydra.sweep.dir='{tmp_path}'"]
    training = [*smoke, *TINY, *QUIET, *SHORT_EPOCHS, "schedule.epochs=5", recorder(wait_in=3)]
    process = start("train.py", *SMALL_JOBS, *job, *training, cwd=tmp_path)
    wait_for_epoch(process, tmp_path / "0", 3)
    subprocess.run(["sbatch", "--partition=urgent", "--exclusive", "--wrap=true"], cwd=tmp_path, check=True)
    finish(process)

    ranks = steps(tmp_path / "0", 0), steps(tmp_path / "0", 1)
    before, after = ([step for step in ranks[0] if step["restarts"] == count] for count in (0, 1))
    assert [step["epoch"] for step in before[:4]] == [0, 1, 2, 3] and after[0]["epoch"] in (3, 4)
    assert sorted({step["epoch"] for step in ranks[0]}) == [0, 1, 2, 3, 4]
    assert (
        ranks[0][-1]["weights"] == ranks[1][-1]["weights"]
        and ranks[0][-1]["samples"] != ranks[1][-1]["samples"]
    )
    assert (tmp_path / "0/weights.safetensors").exists()


def test_an_evaluation_sweep_ends_in_one_report(views, tmp_path):
    sequence = tmp_path / "hpatches" / "v_shift"
    sequence.mkdir(parents=True)
    for number in range(1, 7):
        Image.fromarray(views[0].image[:200, number : number + 200]).save(sequence / f"{number}.ppm")
        np.savetxt(sequence / f"H_1_{number}", [[1, 0, 1 - number], [0, 1, 0], [0, 0, 1]])
    job = ["task=hpatches", "data_root=hpatches", "threads=1", "variant=first,second"]
    finish(
        start("evaluate.py", *SMALL_JOBS, "hydra/launcher=slurm", "hydra.sweep.dir=sweep", *job, cwd=tmp_path)
    )
    report = (tmp_path / "sweep/report.html").read_text(encoding="utf-8")
    assert "first" in report and "second" in report
