"""Validation as an aligner, a run that only validates, and evaluation when a run ends."""

import csv

import numpy as np
import pytest
import torch

import mvref
from mvref.aligners.affine import AffineAligner
from mvref.errors import InputError
from mvref.runtime.sweeps import Job
from mvref.training.fit.run import summarise
from mvref.training.fit.trainer import Result, fit
from mvref.training.fit.validation import HardPairs, aligner_of
from tests.training.helpers import QUIET, SHORT_EPOCHS, TINY, Tiny, configure, curves, data_module

pytestmark = pytest.mark.slow


class Drift(mvref.Model):
    """Its loss falls as `shift` grows, and its aligner gets worse."""

    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def loss(self, batch):
        return -self.shift


class Drifting(mvref.NetworkAligner, AffineAligner):
    model_class = Drift

    def locate(self, view0, view1, matches):
        offsets, confidence = super().locate(view0, view1, matches)
        return offsets + self.model.shift.item(), confidence


def run(cache, folder, *overrides, model=f"{__name__}.Drift"):
    common = ["experiment=smoke", f"cache_dir='{cache}'", f"output_dir='{folder}'", "trainer.accelerator=cpu"]
    rate = "schedule.optimizer.lr=0.2", "validation.pairs=2"
    return fit(configure(*common, *TINY, f"model._target_={model}", *rate, *QUIET, *SHORT_EPOCHS, *overrides))


def validations(folder, version=0):
    return [
        {k: v for k, v in row.items() if "val/" in k} for row in curves(folder, version) if "val/loss" in row
    ]


@pytest.fixture(scope="module")
def drifted(cache, tmp_path_factory):
    run(cache, folder := tmp_path_factory.mktemp("drifted"))
    return folder


def test_the_aligners_errors_choose_the_best_checkpoint(drifted):
    first, last = validations(drifted)
    assert last["val/loss"] < first["val/loss"]
    assert first["val/error_rate_affine"] < first["val/error_rate"] < last["val/error_rate"]
    assert first["val/error_rate_affine"] == last["val/error_rate_affine"] < last["val/error_rate_raw"]
    within = [first[f"val/synthetic/within_{limit}px"] for limit in (0.25, 0.5, 1, 2)]
    assert first["val/synthetic/error_rate"] == pytest.approx(100 - np.mean(within))
    assert torch.load(drifted / "best.ckpt", weights_only=True)["epoch"] == 0


def test_a_run_that_only_validates_repeats_the_score_and_keeps_the_folders_record(cache, drifted):
    before = {file: file.read_bytes() for file in drifted.glob("*.*") if file.name != ".mvref"}
    assert run(cache, drifted, "train=false") == pytest.approx(validations(drifted)[0]["val/error_rate"])
    assert before and all(file.read_bytes() == content for file, content in before.items())
    with pytest.raises(InputError, match="name one with weights=FILE"):
        run(cache, drifted / "empty", "train=false")


def test_no_seed_or_augmentation_changes_validation(cache, drifted, tmp_path):
    run(cache, tmp_path, "schedule.epochs=1", model="tests.training.helpers.Tiny")
    others = ["seed=5", "data.augmentation.offset=1", "data.synthetic_share=1", "data.batch_size=4"]
    for model, folder in (("tests.training.helpers.Tiny", tmp_path), (f"{__name__}.Drift", drifted)):
        scores = []
        for settings in ([], others):
            output, whole = tmp_path / f"{model}{len(settings)}", "trainer.limit_val_batches=null"
            run(cache, output, "train=false", f"weights='{folder}/best.ckpt'", whole, *settings, model=model)
            scores += validations(output)
        assert scores[0] == pytest.approx(scores[1], rel=1e-5)
        assert {"val/real/loss", "val/synthetic/loss"} <= scores[0].keys()


def test_real_pairs_are_scored_apart_and_an_aligner_like_affine_scores_as_affine(views, cache, smoke):
    data = data_module(*smoke)
    data.validation_views = lambda count: [("scene", *views)]
    options = mvref.Options(aligner=aligner_of(Drift(), None)[0], threads=1)
    scores = HardPairs(options, cache, 1, 32).measure(Drift(), data, "cpu")
    assert scores["error_rate"] == pytest.approx(
        (scores["real/error_rate"] + scores["synthetic/error_rate"]) / 2
    )
    assert scores["real/within_1px"] == scores["real/within_1px_affine"] > scores["real/within_1px_raw"]
    assert scores["real/error_rate"] != scores["synthetic/error_rate"]


def test_a_model_without_an_aligner_has_none_and_takes_no_others(cache, tmp_path):
    assert aligner_of(Tiny(), None) is None
    with pytest.raises(InputError, match="the aligner patchflow does not run the model Drift"):
        run(cache, tmp_path, "aligner=patchflow")
    with pytest.raises(InputError, match="needs the aligner that runs the model tiny"):
        run(cache, tmp_path, "evaluate.tasks=[alignment]", model="tests.training.helpers.Tiny")


def test_a_mistyped_task_is_refused_before_training(cache, tmp_path):
    with pytest.raises(InputError, match="alinement"):
        run(cache, tmp_path / "run", "evaluate.tasks=[alinement]")
    assert not (tmp_path / "run").exists()


def test_a_sweeps_table_joins_seeds_and_lists_failures(tmp_path):
    def job(number, seed, rate, score):
        value, error = (Result("val/epe", score, seed), "") if score else (None, f"{tmp_path}/file: a cause")
        return Job(value, error, number=number, varied=[f"seed={seed}", f"lr={rate}"])

    summarise(tmp_path, [job(0, 0, 1, 1.0), job(1, 1, 1, 3.0), job(2, 0, 2, 5.0), job(3, 1, 2, None)])
    assert list(csv.reader((tmp_path / "results.csv").read_text().splitlines()))[1:] == [
        ["0 1", "lr=1", "val/epe", "2.0", "0 1", str(2**0.5), ""],
        ["2", "lr=2", "val/epe", "5.0", "0", "", ""],
        ["3", "seed=1 lr=2", "failed", "", "", "", "file: a cause"],
    ]
