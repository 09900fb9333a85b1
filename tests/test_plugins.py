"""Another package's aligner, model, feature and matcher work everywhere, with settings of their own."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hydra.core.config_store import ConfigStore

import mvref
from mvref.aligners import create_aligner
from mvref.evaluation import gather
from mvref.evaluation.outcome import Outcome
from mvref.features import load_feature, load_matcher
from mvref.features.matchers import NearestNeighbours
from mvref.io.config import register_classes
from mvref.models.storage import write_weights
from tests.evaluation.worlds import quick, rows, run, texture, write_sequence
from tests.io.samples import database_keypoints, sample, write_images
from tests.photogrammetry.sfm.scenes import arc
from tests.test_install import OFFLINE, PIP, ROOT
from tests.test_recipes import blocks_under
from tests.training.helpers import QUIET

SHIFT = f"{__name__}:Shift"
BRIEFLY = (
    "+data.pairs_per_epoch=64",
    "+data.validation_pairs=8",
    "validation.pairs=1",
    "trainer.accelerator=cpu",
)


class Shift(mvref.Aligner):
    """Says that every match is `pixels` off to the right."""

    def __init__(self, options, pixels=1.0):
        super().__init__(options)
        self.pixels = pixels

    def prepare(self, image):
        return self.reduce(image)

    def align(self, view0, view1, matches):
        flows = mvref.Flows.zeros(len(matches))
        flows.offsets[:, 0, ..., 0], flows.offsets[:, 1, ..., 0] = self.pixels, -self.pixels
        flows.confidence[:] = 1
        return flows


@dataclass
class Fewer(NearestNeighbours):
    most: int = 10


class Undeclared(mvref.Feature):
    def __init__(self, hidden=1, **settings):
        super().__init__(**settings)

    def detect(self, image):
        raise NotImplementedError


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with the example package installed."""
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(ROOT / "experiments/plugin", folder / "source")
    subprocess.run([*PIP, "install", *OFFLINE, "--target", folder / "site", source], check=True)
    environment = os.environ | {"PYTHONPATH": str(folder / "site"), "OMP_NUM_THREADS": "1"}

    def python(*arguments):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return python


@pytest.fixture(scope="module")
def sweep(python, tmp_path_factory):
    """The folder and the output of a training sweep over the example's model."""
    folder = tmp_path_factory.mktemp("sweep")
    model = "model=mvref_example.correlation:Filters", "model.channels=2,3"
    data = "experiment=filters", *BRIEFLY
    return folder, python(ROOT / "train.py", "-m", *data, *model, *QUIET, f"hydra.sweep.dir='{folder}'")


def test_from_one_training_command_to_a_table(python, tmp_path):
    """The commands of the docs, on one pair and after a few steps."""
    commands = blocks_under("From training to a table", "plugins.md")[0][1].splitlines()
    train, reach = (shlex.split(line.replace("=run", f"={tmp_path}/run"))[1:] for line in commands[1:3])
    small = "evaluate.overrides=['task.pairs=1','scenes=[wide]']"
    printed = python(ROOT / train[0], *train[1:], *BRIEFLY, *QUIET, small, "schedule.epochs=1")
    outcomes = [Outcome.read(path) for path in (tmp_path / "run/evaluation").rglob("metrics.json")]
    found = {outcome.aligner.rpartition(":")[2]: rows(outcome, "alignment") for outcome in outcomes}
    assert found.keys() == {"Correlation", "affine", "patchflow"} and all(name in printed for name in found)
    raw, refined = (found["Correlation"]["all", variant]["within_1px"] for variant in ("raw", "refined"))
    assert refined > raw + 20

    python(ROOT / reach[0], *reach[1:], f"hydra.run.dir='{tmp_path}/reach'")
    assert rows(Outcome.read(tmp_path / "reach/metrics.json"), "reach")["4 px", "refined"]["within_1px"] > 90
    assert len((ROOT / "experiments/plugin/mvref_example/correlation.py").read_text().splitlines()) < 100


def test_the_example_derives_from_the_affine_aligner(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments/plugin")
    points = np.random.default_rng(0).uniform(40, 340, (60, 2))
    starts = points + np.array([1.2, -0.9])
    for image1, most in ((texture(), 0.05), (np.uint8(texture() ** 0.5 * 16), 0.2)):
        found = mvref.refine_pair(texture(), image1, points, starts, aligner="mvref_example.edges:Edges")
        assert np.median(np.linalg.norm(found - points, axis=1)) < most


def test_the_example_trains_and_is_evaluated(python, sweep, tmp_path):
    own = "feature=mvref_example.orb:Orb", "feature.max_keypoints=150", "matcher=hamming"
    aligner = "aligner=correlation", "aligner.least_score=1.1,0.5", f"refine.weights='{sweep[0]}/1/best.ckpt'"
    data = quick(write_sequence(tmp_path / "v_a"), tmp_path / "cache")
    python(
        ROOT / "evaluate.py", "-m", "task=hpatches", *data, *own, *aligner, f"hydra.sweep.dir='{tmp_path}'"
    )
    strict, usual = (rows(Outcome.read(tmp_path / job / "metrics.json"), "hpatches") for job in "01")
    assert strict["all", "refined"]["mma_1px"] == strict["all", "raw"]["mma_1px"]
    assert usual["all", "refined"]["mma_1px"] > usual["all", "raw"]["mma_1px"] + 10


def test_the_example_reconstructs(python, sweep, tmp_path):
    paths = "--images", write_images(tmp_path / "photos", arc(3)), "--output", tmp_path / "out"
    own = "--feature=orb", "--feature-setting=max_keypoints=500", "--matcher=mvref_example.orb:Hamming"
    aligner = "--aligner=correlation", "--aligner-setting=reach=3", "--weights", sweep[0] / "0/best.ckpt"
    assert "Registered 3 of 3" in python("-m", "mvref", "reconstruct", *paths, *own, *aligner, "--threads=1")
    raw, refined = (
        database_keypoints(tmp_path / "out" / name)["0.png"] for name in ("raw.db", "database.db")
    )
    assert 300 < len(raw) <= 500 and (raw != refined).any(axis=1).mean() > 0.2


def test_a_training_sweep_ends_with_a_summary(sweep):
    folder, output = sweep
    jobs = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert [(job["settings"], job["metric"]) for job in jobs] == [
        (f"model.channels={n}", "val/error_rate") for n in (2, 3)
    ]
    with (folder / "1/csv/version_0/metrics.csv").open() as file:
        best = min(float(row["val/error_rate"]) for row in csv.DictReader(file) if row["val/error_rate"])
    assert float(jobs[1]["best"]) == pytest.approx(best)
    assert f"{best:.5g}" in output.rpartition("model.channels=3")[2]


def moved(tmp_path, **options):
    refined = sample().refine(work_dir=tmp_path, **options)
    return max(np.abs(refined[name] - points).max() for name, points in sample().keypoints.items())


def test_stored_flows_follow_the_settings_wherever_they_come_from(tmp_path, monkeypatch):
    once = moved(tmp_path, aligner=SHIFT)
    assert moved(tmp_path, aligner=SHIFT, aligner_settings={"pixels": 0.5}) < 0.7 * once
    config = tmp_path / "mine.yaml"
    config.write_text(f"_target_: {__name__}.Shift\npixels: 0.0")
    assert moved(tmp_path, aligner=str(config)) == 0

    config.write_text(f"_target_: {__name__}.Shift\npixels: 1.0")
    monkeypatch.setattr(Shift, "align", lambda *_: pytest.fail("these flows are stored"))
    assert moved(tmp_path, aligner=str(config)) == once


def test_a_slurm_job_can_make_the_aligner_without_its_config(tmp_path):
    (tmp_path / "aligner").mkdir()
    (tmp_path / "aligner/base.yaml").write_text(f"_target_: {__name__}.Shift")
    (tmp_path / "aligner/far.yaml").write_text("defaults: [base, _self_]\npixels: 3")
    first = create_aligner(mvref.Options(aligner=str(tmp_path / "aligner/far.yaml")))
    shutil.rmtree(tmp_path / "aligner")
    again = create_aligner(first.options)
    assert again.pixels == 3 and again.identity() == first.identity()


def test_a_class_serves_as_a_config_of_hydra(tmp_path, monkeypatch):
    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", dict(store.repo))
    register_classes([f"aligner=affine,{SHIFT}", "label=no.such:Class"])
    sequence = write_sequence(tmp_path / "v_a")
    found = rows(run("hpatches", sequence, tmp_path, f"aligner={SHIFT}", "aligner.pixels=2"), "hpatches")
    assert found["all", "refined"]["mma_1px"] < 10 < found["all", "raw"]["mma_1px"]


def test_a_matchers_class_and_settings_enter_its_key():
    sift = load_feature("sift")
    matchers = [load_matcher(f"{__name__}:Fewer", sift, most=most).unfiltered() for most in (1, 2)]
    keys = [matcher.identity() for matcher in (*matchers, NearestNeighbours(sift).unfiltered())]
    assert keys[0] != keys[1] != keys[2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"aligner": "no_such_package.module:Class"}, "cannot import no_such_package.*installed"),
        ({"aligner": f"{__name__}:Absent"}, "no such class"),
        ({"aligner": "os:getcwd"}, "no such class"),
        ({"aligner": "pathlib:Path"}, "does not derive from mvref.Aligner"),
        ({"aligner": "mvref:Aligner"}, "does not implement align, prepare"),
        ({"aligner": "best"}, "unknown aligner 'best'; the aligners are affine, learned, patchflow"),
        ({"aligner": "absent.yaml"}, "no such config file"),
        ({"aligner": SHIFT, "aligner_settings": {"pixel": 1}}, "no setting pixel; its settings are pixels"),
        ({"aligner_settings": {"pixels": 1}}, "no setting pixels; it has none"),
    ],
)
def test_a_bad_aligner_is_refused(options, words):
    with pytest.raises(mvref.InputError, match=words):
        create_aligner(mvref.Options(**options))


@pytest.mark.parametrize(
    "text", ["pixels: 1", "_target_: [", "- a", "_target_: ${absent}", "_target_: Shift"]
)
def test_a_bad_config_is_refused(tmp_path, text):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(mvref.InputError, match=r"mine\.yaml|_target_"):
        create_aligner(mvref.Options(aligner=str(tmp_path / "mine.yaml")))


def test_bad_features_and_matchers_are_refused():
    with pytest.raises(mvref.InputError, match="must be a dataclass"):
        load_feature(f"{__name__}:Undeclared")
    with pytest.raises(mvref.InputError, match=r"derive from mvref\.Feature"):
        load_feature(SHIFT)
    with pytest.raises(mvref.InputError, match=r"derive from mvref\.Matcher"):
        load_matcher(SHIFT, load_feature("sift"))
    with pytest.raises(mvref.InputError, match="needs a value for its setting hessian_threshold"):
        load_feature("mvref.features.surf:Surf")


def test_stored_files_cannot_have_a_module_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").write_text("class Class: pass")
    monkeypatch.syspath_prepend(tmp_path)
    name, config = "named_in_a_file:Class", {"_target_": "named_in_a_file.Class"}
    for header in ({"model": name}, {"model": "learned", "settings": config}):
        write_weights({"version": 1} | header, {"weight": torch.zeros(1)}, tmp_path / "weights")
        with pytest.raises(mvref.InputError):
            create_aligner(mvref.Options(aligner="learned", weights=tmp_path / "weights"))

    stored = json.loads((ROOT / "tests/released/v1/metrics.json").read_text())
    stored["settings"] = {
        "refine": {"aligner": name},
        **dict.fromkeys(["task", "feature", "aligner"], config),
    }
    (tmp_path / "metrics.json").write_text(json.dumps(stored))
    assert gather.main([str(tmp_path), "--output", str(tmp_path / "page.html")]) == 0
    assert "named_in_a_file" not in sys.modules
