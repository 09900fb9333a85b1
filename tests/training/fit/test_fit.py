import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mvref.errors import InputError
from mvref.models.devices import DeviceChoice
from mvref.models.storage import load_model
from mvref.training import export
from mvref.training.fit.trainer import fit
from mvref.training.muon import orthogonalize
from mvref.training.schedules import OneCycle
from tests.training.helpers import (
    QUIET,
    SHORT_EPOCHS,
    TINY,
    Stopped,
    Tiny,
    Trap,
    configure,
    recorder,
    steps,
)

pytestmark = pytest.mark.slow

PAPER = ["schedule.frozen_epochs=5", "schedule.epochs=8"]


def run(cache, folder, *overrides, **recording):
    common = ["experiment=smoke", f"cache_dir='{cache}'", f"output_dir='{folder}'", "trainer.accelerator=cpu"]
    return fit(configure(*common, *TINY, *QUIET, *SHORT_EPOCHS, recorder(**recording), *overrides))


def last(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)


@pytest.fixture(scope="module")
def whole_recipe(cache, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    paper = configure("experiment=megadepth").schedule
    run(cache, folder, f"schedule.frozen_epochs={paper.frozen_epochs}", f"schedule.epochs={paper.epochs}")
    return folder


def test_the_backbone_is_frozen_for_exactly_five_epochs(whole_recipe):
    recorded = steps(whole_recipe)
    assert [step["backbone_moved"] for step in recorded] == [False] * 2 * 5 + [True] * 2 * 30
    assert len({step["weights"] for step in recorded[:10]}) == 10
    adam = last(whole_recipe)["optimizer_states"][0]["state"]
    assert (adam[0]["step"], adam[4]["step"]) == (60, 70)


def test_the_rate_at_each_epoch(whole_recipe):
    expected = np.repeat([1e-3, 1e-3, 1e-4, 1e-5], [2 * 5, 2 * 10, 2 * 10, 2 * 10])
    np.testing.assert_allclose([step["rate"] for step in steps(whole_recipe)], expected)


def test_a_run_logs_errors_and_pictures_and_keeps_last_current(whole_recipe):
    with (whole_recipe / "csv/version_0/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {"train/loss_epoch", "train/epe_epoch", "val/loss", "lr"} <= rows[0].keys()
    errors = [float(row["val/epe"]) for row in rows if row["val/epe"]]
    assert len(errors) == 35 and (whole_recipe / "pictures/val_034.png").exists()
    assert last(whole_recipe)["epoch"] == 34
    assert torch.load(whole_recipe / "best.ckpt", weights_only=True)["epoch"] == np.argmin(errors)


def test_exporting_a_checkpoint_gives_the_runs_own_export(whole_recipe, tmp_path):
    arguments = [str(whole_recipe / "last.ckpt"), str(tmp_path / "out.safetensors")]
    assert export.main(arguments) == 0 and export.main(arguments) == 2
    assert (tmp_path / "out.safetensors").read_bytes() == (whole_recipe / "weights.safetensors").read_bytes()
    trained = load_model(Tiny, whole_recipe / "last.ckpt").state_dict()
    torch.testing.assert_close(load_model(Tiny, arguments[1]).state_dict(), trained, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("stop_in", "workers"), [(3, 0), (5, 2), (7, 0)])
def test_a_resumed_run_ends_as_an_unbroken_one(cache, whole_recipe, tmp_path, stop_in, workers):
    with pytest.raises(Stopped):
        run(cache, tmp_path, *PAPER, stop_in=stop_in)
    assert last(tmp_path)["epoch"] == stop_in - 1
    run(cache, tmp_path, *PAPER, f"data.num_workers={workers}")
    resumed, unbroken = steps(tmp_path)[2 * stop_in + 1 :], steps(whole_recipe)[2 * stop_in : 16]
    assert [(s["samples"], s["weights"]) for s in resumed] == [(s["samples"], s["weights"]) for s in unbroken]


def test_one_cycle_with_fixed_norms_resumes_into_another_folder(cache, tmp_path):
    settings = ["schedule=one_cycle", "schedule.epochs=4"]
    run(cache, tmp_path / "whole", *settings)
    with pytest.raises(Stopped):
        run(cache, tmp_path / "first", *settings, stop_in=2)
    run(cache, tmp_path / "second", *settings, f"ckpt_path='{tmp_path}/first/last.ckpt'")
    ends = [last(tmp_path / name)["state_dict"] for name in ("whole", "second")]
    torch.testing.assert_close(*ends, rtol=0, atol=0)
    assert ends[0]["model.head.0.num_batches_tracked"] == 2


def test_a_new_run_starts_from_given_weights(cache, whole_recipe, tmp_path):
    weights = whole_recipe / "weights.safetensors"
    run(cache, tmp_path, f"weights='{weights}'", "trainer.max_epochs=1", "data.validation_scenes=[]")
    assert last(tmp_path)["state_dict"]["model.backbone.weight"].equal(
        load_model(Tiny, weights).backbone.weight
    )
    with pytest.raises(InputError, match="cannot be resumed"):
        run(cache, tmp_path, f"ckpt_path='{weights}'")


def test_a_checkpoint_that_names_code_is_refused_unrun(cache, tmp_path):
    torch.save({"state_dict": Trap(tmp_path / "ran")}, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match=r"last\.ckpt"):
        run(cache, tmp_path)
    assert not (tmp_path / "ran").exists()


def test_patchflow_trains_in_mixed_precision(cache, tmp_path):
    error = run(cache, tmp_path, "model=patchflow_scratch", "trainer.precision=bf16-mixed")
    assert np.isfinite(error) and [step["backbone_moved"] for step in steps(tmp_path)] == [
        False,
        False,
        True,
        True,
    ]


def test_wandb_offline_makes_one_run_for_each_job(cache, tmp_path):
    for job in "ab":
        run(cache, tmp_path / job, "logger=wandb", "logger.offline=true")
    records = sorted(tmp_path.glob("?/wandb/offline-run-*/*.wandb"))
    assert len({record.name for record in records}) == 2
    assert all(b"val/epe" in record.read_bytes() for record in records)
    assert list(records[1].parent.glob("files/media/images/val/*.png"))


@pytest.mark.parametrize("method", ["log_hyperparams", "log_metrics", "finalize"])
def test_a_failing_logger_costs_no_run(cache, tmp_path, caplog, method):
    run(cache, tmp_path, "logger._target_=tests.training.helpers.FailingLogger", f"+logger.fails={method}")
    assert (tmp_path / "weights.safetensors").exists() and caplog.text.count("the service is down") == 1
    assert (tmp_path / "csv/version_0/metrics.csv").exists() == (method == "log_hyperparams")
    assert ("is down True" in caplog.text) == (method == "finalize")


def test_a_run_says_its_device_and_why(cache, tmp_path, monkeypatch):
    old_driver = DeviceChoice("cpu", "the driver is too old", gpu_unusable=True)
    monkeypatch.setattr("mvref.training.fit.processes.explain_device", lambda name: old_driver)
    said = []
    monkeypatch.setattr("mvref.training.fit.trainer.rank_zero_info", said.append)
    run(cache, tmp_path, "trainer.accelerator=auto", "trainer.max_epochs=1")
    assert "Device: cpu, because the driver is too old" in said


@given(st.floats(0, 10))
def test_one_cycle_peaks_at_the_end_of_its_warmup(epoch):
    cycle = OneCycle(warmup=0.1, floor=0.01)
    assert cycle(0, 10) == cycle(10, 10) == 0.01 <= cycle(epoch, 10) <= cycle(1, 10) == 1


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_orthogonalizing_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    torch.testing.assert_close(left.T @ orthogonalize(matrix) @ right.T, torch.eye(8), atol=0.35, rtol=0)
