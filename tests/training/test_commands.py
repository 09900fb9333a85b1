import pytest

from mvref.models.patchflow import PatchFlow
from mvref.models.storage import load_model
from tests.training.helpers import QUIET, WANDB, finish, recorder, start, steps

pytestmark = pytest.mark.slow


def test_smoke_runs_from_the_package_with_nothing_downloaded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    finish(start("mvref.training", "experiment=smoke", cwd=tmp_path))
    (run,) = (tmp_path / "outputs/train").iterdir()
    for name in ("last.ckpt", "weights.safetensors"):
        assert isinstance(load_model(PatchFlow, run / name), PatchFlow)
    assert not (tmp_path / "home/mvref").exists()


def test_a_missing_dataset_exits_with_2_and_no_traceback(tmp_path):
    errors = finish(start("train.py", cwd=tmp_path), status=2)
    assert "data/megadepth: no such folder" in errors and "Traceback" not in errors


def test_two_ddp_processes_with_wandb_in_a_job_of_one_task(smoke, tmp_path, monkeypatch):
    """They share an odd batch, and cross the end of the frozen epochs."""
    for name, value in {"JOB_ID": "7", "NTASKS": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setenv("ENVIRONMENT", "BATCH")
    settings = ["trainer=ddp", "trainer.devices=2", "schedule.frozen_epochs=2", "schedule.epochs=4", *WANDB]
    batch = ["data.batch_size=${total_batch_size}", "total_batch_size=5", "data.pairs_per_scene=3"]
    short = [*QUIET, "trainer.limit_val_batches=1"]
    finish(start("train.py", *smoke, *short, *batch, *settings, recorder(), cwd=tmp_path))
    (run,) = tmp_path.glob("outputs/train/job7-*")
    ranks = steps(run, 0), steps(run, 1)
    assert [step["backbone_moved"] for step in ranks[1]] == [False] * 2 + [True] * 2
    assert [step["weights"] for step in ranks[0]] == [step["weights"] for step in ranks[1]]
    assert [len(rank[0]["samples"]) for rank in ranks] == [3, 2]
    assert len({sample for rank in ranks for step in rank for sample in step["samples"]}) == 4 * 5
    assert (run / "weights.safetensors").exists() and len(list(run.glob("wandb/offline-run-*"))) == 1
