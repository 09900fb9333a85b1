"""Training runs of each release open, and resume in their own folders."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf

from mvref.errors import InputError
from mvref.models.storage import load_model, read_weights
from mvref.training.fit.trainer import fit
from tests.training.helpers import QUIET, Tiny, configure, recorder, steps

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


def resume(folder, monkeypatch, *overrides):
    """With the command of `v1-run`, which stopped within its second epoch."""
    typed = [*OmegaConf.load(HERE / "v1-run/.hydra/overrides.yaml"), "trainer.max_steps=-1", *overrides]
    typed += [f"output_dir='{folder}'", f"cache_dir='{folder.parent}'", "trainer.accelerator=cpu", *QUIET]
    hydra = OmegaConf.create({"overrides": {"task": typed}})
    running = SimpleNamespace(initialized=lambda: True, get=lambda: hydra)
    monkeypatch.setattr("mvref.training.fit.start.HydraConfig", running)
    fit(configure(*typed, recorder()))


def test_a_run_of_version_0_1_resumes_with_its_own_settings_and_loses_nothing(tmp_path, monkeypatch):
    folder = shutil.copytree(HERE / "v1-run", tmp_path / "run")
    with pytest.raises(InputError, match=r"schedule\.optimizer\.lr was 0\.001 and is now 0\.1"):
        resume(folder, monkeypatch, "schedule.optimizer.lr=0.1")
    assert len(list(folder.iterdir())) == 4
    resume(folder, monkeypatch)
    resume(folder, monkeypatch, "schedule.epochs=3")
    assert [step["epoch"] for step in steps(folder)] == [1, 1, 2, 2]
    for name in ("best.ckpt", "weights.safetensors"):
        assert (folder / name.replace(".", ".kept.")).read_bytes() == (HERE / "v1-run" / name).read_bytes()


def test_files_with_the_record_of_their_run_open():
    exported, whole = (HERE / "recorded-run" / name for name in ("weights.safetensors", "last.ckpt"))
    header = read_weights(exported)[0]
    assert header == read_weights(whole)[0] and header["run"]["steps"] == 2
    assert header["run"]["settings"]["schedule.optimizer.lr"] == 0.001
    states = (load_model(Tiny, path).state_dict() for path in (exported, whole))
    torch.testing.assert_close(*states, atol=1e-3, rtol=1e-3)
