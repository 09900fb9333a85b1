import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from mvref.errors import InputError
from mvref.evaluation.datasets import captures
from mvref.evaluation.datasets.scenes import read_scene
from mvref.evaluation.report.tables import make_tables
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, write_model
from mvref.io.outputs.cache import Cache
from mvref.photogrammetry.refine.options import CameraOptions
from tests.evaluation.worlds import configured, rows, run, texture
from tests.io import posed
from tests.io.samples import write_images


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two scenes of the same photos, so that COLMAP matches them once."""
    folder = tmp_path_factory.mktemp("posed")
    for scene, part, model in (("known", "truth", posed.truth()), ("unknown", "start", posed.rough())):
        write_images(folder / "data" / scene / "images", posed.photos())
        write_model(model, folder / "data" / scene / part, text=True)
    return folder


@pytest.mark.slow
def test_cameras_are_scored_beside_the_given_ones_and_colmaps(root):
    outcome = run("cameras", root / "data", root, "refine.intrinsics=fixed")
    scores = rows(outcome, "cameras")
    assert not outcome.failures and len([key for key in scores if key[0] != "mean"]) == 6
    given, colmap, ours = (scores["known", variant] for variant in ("given", "COLMAP", "refined"))
    for metric in ("rotation_mdeg", "position_ppm"):
        assert ours[metric] < colmap[metric] < given[metric] / 2
    assert colmap["focal_percent"] == ours["focal_percent"] == 0

    given, colmap, ours = (scores["unknown", variant] for variant in ("given", "COLMAP", "refined"))
    assert "rotation_mdeg" not in ours and ours["held_out_px"] < given["held_out_px"] / 3
    assert max(ours["epipolar_px"], colmap["epipolar_px"]) < 0.2 < given["epipolar_px"]


@pytest.mark.slow
def test_the_start_and_the_options_sweep(root, monkeypatch):
    calls = posed.replace_method(monkeypatch, caller="mvref.evaluation.tasks.cameras")
    settings = ("scenes=known", "task.focal_percent=3", "refine.intrinsics=focal")
    outcomes = [run("cameras", root / "data", root, *settings, f"variant={name}") for name in ("a", "b")]
    scores = rows(outcomes[0], "cameras")
    assert scores["known", "given"]["focal_percent"] == pytest.approx(3)
    assert scores["known", "COLMAP"]["focal_percent"] < 2 and calls[0].options.intrinsics == "focal"
    assert [row[2] for row in make_tables(outcomes)[0].rows] == ["given", "COLMAP", "a", "b"]
    assert configured("task=cameras")["refine"].keys() == {field.name for field in fields(CameraOptions)}


@pytest.mark.slow
def test_bad_settings_and_scenes_are_named(root, tmp_path):
    with pytest.raises(InputError, match=r"task\.degrees"):
        run("cameras", root / "data", tmp_path, "task.degrees=-1")
    with pytest.raises(InputError, match="affine or learned"):
        run("cameras", root / "data", tmp_path, "refine.aligner=patchflow")
    shutil.copytree(root / "data/known/images", tmp_path / "data/bare/images")
    assert "no cameras to start from" in run("cameras", tmp_path / "data", tmp_path).failures["bare"]


def test_a_disturbance_has_the_size_that_was_asked_for():
    first = posed_cameras(posed.truth())["0.png"]
    shifts = np.random.default_rng(1).normal(0, 7, (200, 3, 4)) * [0, 0, 0, 1]
    truth = {
        str(n): replace(first, cam_from_world=first.cam_from_world + shift) for n, shift in enumerate(shifts)
    }
    errors = pose_errors(disturbed(truth, 2.0), truth)
    assert np.sqrt(np.mean(errors.rotations**2)) == pytest.approx(2, rel=0.1)
    assert np.sqrt(np.mean(errors.positions**2)) == pytest.approx(np.radians(2) * errors.spread, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["orbit", "drone"])
def test_a_rolling_shutter_changes_a_capture_away_from_its_middle_row(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(captures, "FRAMES", 3)
    monkeypatch.setattr(captures, "SIZE", (64, 270))
    monkeypatch.setattr(captures, "procedural_textures", lambda *_: [texture()])
    folders = (captures.rendered(Path(name), 0, Cache(tmp_path)) for name in (kind, f"{kind}-rolling"))
    still, rolling = map(read_scene, folders)
    np.testing.assert_equal(*(scene.cameras["01.jpg"].cam_from_world for scene in (still, rolling)))
    change = np.abs(still.images.read("01.jpg", False) - rolling.images.read("01.jpg", False).astype(float))
    assert change[131:139].mean() < change[:30].mean() / 2
