"""Against the SLURM that `.ci/slurm start` runs."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from mvref.io.megadepth.scenes import CAMERA_KEYS
from mvref.io.scene_index import read_index
from mvref.models.patchflow_start import VGG16_FILE
from mvref.models.storage import read_weights
from tests.training.helpers import (
    ENVIRONMENT,
    QUIET,
    ROOT,
    SHORT_EPOCHS,
    TINY,
    WANDB,
    finish,
    recorder,
    start,
    steps,
)

pytestmark = pytest.mark.skipif(
    not os.environ.get("MVREF_TEST_SLURM"), reason="needs the test SLURM: eval $(.ci/slurm start DIR)"
)
SMALL_JOBS = ["--multirun", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"]


def wait_for_epoch(process, folder, epoch, ranks=2):
    """Until every rank has recorded a step of it. `folder` may end in a pattern."""
    deadline = time.monotonic() + 300
    while True:
        records = folder.parent.glob(f"{folder.name}/steps*.jsonl")
        if sum(f'"epoch": {epoch}' in record.read_text() for record in records) == ranks:
            return
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.2)


class Job:
    """A script given to plain sbatch, in a folder that has train.py."""

    def __init__(self, folder, script, *arguments, options=()):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        shutil.copy(ROOT / "train.py", folder)
        (folder / "train.sbatch").write_text(script)
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        command = [
            "sbatch",
            "--parsable",
            "--cpus-per-task=1",
            "--mem=4G",
            *options,
            "train.sbatch",
            *arguments,
        ]
        self.id = subprocess.check_output(
            command, cwd=folder, env=os.environ | ENVIRONMENT | path, text=True
        ).strip()

    def field(self, name):
        return re.search(
            rf"\b{name}=(\S+)", subprocess.check_output(["scontrol", "show", "job", self.id], text=True)
        )[1]

    def log(self):
        return (self.folder / f"slurm-{self.id}.out").read_text()

    def poll(self):
        if self.field("JobState") in ("FAILED", "COMPLETED", "CANCELLED", "TIMEOUT"):
            pytest.fail(f"the job ended early:\n{self.log()}")

    def finish(self, state="COMPLETED"):
        deadline = time.monotonic() + 600
        while self.field("JobState") in ("PENDING", "RUNNING", "COMPLETING", "REQUEUED"):
            assert time.monotonic() < deadline, self.log()
            time.sleep(0.5)
        assert self.field("JobState") == state, self.log()
        (run,) = self.folder.glob("outputs/train/*")
        return run


def documented_script():
    """As the manual has it, less the GPUs."""
    page = (ROOT / "docs/training.md").read_text(encoding="utf-8")
    return re.sub(r" --gpus-per-node=\d+", "", re.search(r"```sh\n(#!/bin/bash\n.*?)```", page, re.S)[1])


def write_real_pair(source, root, layout):
    """The one real pair, as scene 0001 for training, 0002 which is excluded, and 0004 for validation."""
    sample = read_index(source / "sample.npz", CAMERA_KEYS)
    pair = {key: sample[key][[1462, 1474]] for key in CAMERA_KEYS}
    for scene in ("0001", "0002", "0004"):
        dense = f"phoenix/S6/zl548/MegaDepth_v1/{scene}/dense0"
        listed = {"image_paths": f"Undistorted_SfM/{scene}/images", "depth_paths": f"{dense}/depths"}
        moved = {
            "glue-factory": {"depth_paths": f"depth_undistorted/{scene}"},
            "v1": {"image_paths": f"{dense}/imgs"},
        }
        base = root / "train" if layout == "LoFTR" else root
        for key, folder in (listed | moved.get(layout, {})).items():
            (base / folder).mkdir(parents=True)
            for name in pair[key]:
                shutil.copyfile(source / name, base / folder / name)
        index = pair | {key: np.array([f"{listed[key]}/{n}" for n in pair[key]], object) for key in listed}
        if layout == "LoFTR":
            path = root / f"index/scene_info_0.1_0.7/{scene}_0.5_0.7.npz"
            index["pair_infos"] = np.array([((0, 1), 0.64, np.zeros(4))], object)
        else:
            path = root / "scene_info" / (f"{scene}.npz" if layout == "glue-factory" else f"{scene}.0.npz")
            index["overlap_matrix"] = np.array([[-1, 0.64], [0.64, -1]])
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **index)


INTERRUPTIONS = {
    "time limit": lambda job: ["scancel", "--signal=USR1", job.id],  # what --signal=USR1@... sends
    "requeue": lambda job: ["scontrol", "requeue", job.id],
    "pre-emption": lambda job: ["sbatch", "--partition=urgent", "--exclusive", "--wrap=true"],
}


@pytest.fixture(scope="module")
def unbroken_weights():
    """Every layout holds the same pair, so one unbroken run serves for all."""
    return []


@pytest.mark.parametrize(
    ("layout", "interruption"),
    [("glue-factory", "time limit"), ("D2-Net", "requeue"), ("LoFTR", "pre-emption"), ("v1", "time limit")],
)
def test_the_papers_recipe_resumes_under_the_documented_script(
    real_data, unbroken_weights, tmp_path, monkeypatch, layout, interruption
):
    write_real_pair(real_data / "megadepth", tmp_path / "megadepth", layout)
    shutil.copyfile(real_data / "weights/vgg16_two_blocks.pth", tmp_path / VGG16_FILE)
    monkeypatch.setenv("MVREF_WEIGHTS", str(tmp_path))
    short = [
        "schedule.epochs=4",
        "schedule.frozen_epochs=2",
        "data.pairs_per_scene=32",
        "data.stored_pairs=128",
        "data.validation_pairs_per_scene=8",
        "validation.pairs=1",
        "validation.matches=32",
        "trainer.check_val_every_n_epoch=4",
    ]
    settings = [f"data_root={tmp_path}/megadepth", "trainer.accelerator=cpu", *WANDB, *QUIET, *short]
    options = ["--ntasks-per-node=2"]
    if not unbroken_weights:
        run = Job(tmp_path / "unbroken", documented_script(), *settings, options=options).finish()
        unbroken_weights.append(read_weights(run / "weights.safetensors")[1])

    job = Job(tmp_path / "broken", documented_script(), *settings, recorder(wait_in=2), options=options)
    wait_for_epoch(job, job.folder / "outputs/train/*", 2)
    subprocess.run(INTERRUPTIONS[interruption](job), cwd=tmp_path, check=True)
    run = job.finish()
    assert [(step["epoch"], step["restarts"]) for step in steps(run)] == [
        (0, 0),
        (1, 0),
        (2, 0),
        (2, 1),
        (3, 1),
    ]
    assert [len(steps(run, rank)[0]["samples"]) for rank in (0, 1)] == [16, 16]
    weights = read_weights(run / "weights.safetensors")[1]
    torch.testing.assert_close(weights, unbroken_weights[0], rtol=0, atol=0)
    assert "Scenes: 1 for training, 1 for validation" in job.log() and "Traceback" not in job.log()


@pytest.mark.parametrize(
    ("options", "command", "signal"),
    [
        (["--ntasks=1"], "srun torchrun --master-addr=127.0.0.1 --nproc-per-node=2 train.py", None),
        (["--ntasks=2"], "srun python train.py", None),
        (["--ntasks=2"], "exec python train.py trainer.devices=2", "--batch"),
    ],
)
def test_each_way_to_start_two_processes(smoke, tmp_path, options, command, signal):
    settings = [*smoke, *TINY, *QUIET, *SHORT_EPOCHS, "trainer=ddp", recorder(wait_in=1 if signal else -1)]
    job = Job(tmp_path, f'#!/bin/bash\n{command} "$@"\n', *settings, options=options)
    if signal:
        wait_for_epoch(job, tmp_path / "outputs/train/*", 1)
        subprocess.run(["scancel", "--signal=USR1", signal, job.id], check=True)
    run = job.finish()
    ranks = steps(run, 0), steps(run, 1)
    assert [step["epoch"] for step in ranks[0]] == ([0, 1, 1] if signal else [0, 1])
    assert ranks[0][-1]["weights"] == ranks[1][-1]["weights"] and (run / "weights.safetensors").exists()


@pytest.mark.parametrize("interruption", ["time limit", "pre-emption"])
def test_a_submitit_job_with_loader_workers_resumes(smoke, tmp_path, interruption):
    training = [*smoke, *TINY, *QUIET, *SHORT_EPOCHS, "data.num_workers=2", recorder(wait_in=1)]
    process = start(
        "train.py",
        *SMALL_JOBS,
        "hydra/launcher=slurm",
        f"hydra.sweep.dir='{tmp_path}'",
        *training,
        cwd=tmp_path,
    )
    wait_for_epoch(process, tmp_path / "0", 1, ranks=1)
    (job,) = {path.name.split("_")[0] for path in tmp_path.glob(".submitit/*/*_log.out")}
    warn = ["scancel", "--signal=USR2", job]
    subprocess.run(
        warn if interruption == "time limit" else INTERRUPTIONS[interruption](None), cwd=tmp_path, check=True
    )
    finish(process)
    assert [(step["epoch"], step["restarts"]) for step in steps(tmp_path / "0")[-2:]] == [(1, 1)] * 2
    assert (tmp_path / "0/weights.safetensors").exists()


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
