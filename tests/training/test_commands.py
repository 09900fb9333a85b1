from mvref.models.patchflow import PatchFlow
from mvref.models.storage import load_model
from tests.training.helpers import QUIET, SHORT_EPOCHS, finish, recorder, start, steps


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


def test_two_ddp_processes_cross_the_end_of_the_frozen_epochs(smoke, tmp_path):
    settings = ["trainer=ddp", "trainer.devices=2", "schedule.frozen_epochs=5", "schedule.epochs=7"]
    folder = f"hydra.run.dir='{tmp_path}'"
    finish(start("train.py", *smoke, *QUIET, *SHORT_EPOCHS, *settings, recorder(), folder, cwd=tmp_path))
    ranks = steps(tmp_path, 0), steps(tmp_path, 1)
    assert [step["backbone_moved"] for step in ranks[1]] == [False] * 5 + [True] * 2
    assert [step["weights"] for step in ranks[0]] == [step["weights"] for step in ranks[1]]
    assert len({sample for rank in ranks for step in rank for sample in step["samples"]}) == 2 * 7 * 2
    assert (tmp_path / "weights.safetensors").exists()
