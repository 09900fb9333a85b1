"""`mvref check`, and what the other commands make of the judge."""

import json

import numpy as np
import pytest

import mvref
from mvref.cli import main
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, read_model, write_model
from tests.io.posed import assert_same_cameras
from tests.io.samples import snapshot, write_images
from tests.photogrammetry.check.cases import TRUTH, check, model_of, photos, posed, turned, with_lens
from tests.photogrammetry.sfm.scenes import photo

pytestmark = pytest.mark.slow


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_images(tmp_path / "images", photos())
    write_model(model_of(TRUTH), tmp_path / "sparse/0")
    write_model(model_of(turned(TRUTH, 1.5)), tmp_path / "rough")
    return tmp_path


def test_it_writes_the_verdict_as_json_and_changes_nothing(project, capsys):
    write_images(project / "images", {"extra.png": photo(1)})
    before = snapshot(project)
    words = ["check", "--model", "sparse/0", "--against", "rough", "--strict"]
    assert main(words) == 0 and snapshot(project) == before
    said = capsys.readouterr().out
    assert "Verdict: good" in said and "better than the other cameras" in said and "extra.png" in said
    assert main([*words, "--json", "out.json", "--report", "out.html"]) == 0
    found = json.loads((project / "out.json").read_text(encoding="utf-8"))
    assert (found["version"], found["verdict"], found["against"]["verdict"]) == (1, "good", "better")
    assert found["psnr_db"] > found["against"]["psnr_db"] + 5 and found["photos"]["0.png"]["error_px"] < 0.05
    unknown = dict.fromkeys(("error_px", "rotation_sigma_deg", "position_sigma"))
    assert found["photos"]["extra.png"] == unknown | {
        "verdict": "unknown",
        "cause": "it has no camera",
        "neighbours": [],
    }
    assert found["parts"] == [list(TRUTH)] and 0 < found["cameras"]["1"]["focal_sigma_percent"] < 1
    assert 0 < found["photos"]["0.png"]["position_sigma"] < 0.001
    assert 0 < found["photos"]["0.png"]["rotation_sigma_deg"] < 0.03
    assert "<strong>good</strong>" in (project / "out.html").read_text(encoding="utf-8")
    assert main([*words, "--json", "sparse/0/images.bin", "--overwrite"]) == 2


def test_only_strict_turns_a_verdict_into_an_exit_code(project, capsys):
    assert main(["check", "--model", "rough", "--quiet"]) == 0
    said = capsys.readouterr()
    assert not said.out and "Verdict: bad" in said.err
    assert main(["check", "--model", "rough", "--strict"]) == 3


def test_refine_prints_the_figures_that_check_finds(project):
    result = mvref.refine_model(None, "rough", "refined", intrinsics="fixed", threads=1)
    again = mvref.check_model("images", "refined", "rough", threads=2)
    assert again.against.verdict == "better" and again.verdict == "good"
    assert f"from {again.against.psnr_db:.2f} to {again.psnr_db:.2f} dB" in result.summary()
    assert f"from {again.against.error_px:.3f} to {again.error_px:.3f} px" in result.summary()


@pytest.mark.parametrize(
    ("cameras", "cause"),
    [
        (with_lens(TRUTH, 4.2, 4.2, 160, 120), "millimetres"),
        (with_lens(turned(TRUTH, 0.5), 320, 320, 0.5, 0.5), "principal point"),
        (
            {n: posed(v.camera, np.diag([-1, -1, 1]) @ v.rotation, v.centre) for n, v in TRUTH.items()},
            "x and y",
        ),
    ],
)
def test_refine_refuses_cameras_that_mean_something_else(cameras, cause):
    with pytest.raises(mvref.InputError, match=cause):
        mvref.refine_model(photos(), model_of(cameras), threads=1)


def test_cameras_without_a_photo_move_with_their_neighbours():
    """With the principal point 6 px off, the given cameras are all turned by a degree to make up for it."""
    turn = np.array([[1, 0, -6 / 320], [0, 1, 0], [6 / 320, 0, 1]])
    turn = np.matmul(*np.linalg.svd(turn)[::2])
    given = {
        n: posed(v.camera, turn @ v.rotation, v.centre)
        for n, v in with_lens(TRUTH, 335, 335, 166, 120).items()
    }
    present = {name: image for name, image in photos().items() if name != "2.png"}
    result = mvref.refine_model(present, model_of(given), intrinsics="all", threads=1)
    assert result.improved and result.kept == {"2.png": "they have no photo"}
    before, after = (check(own).photos["2.png"].error_px for own in (given, posed_cameras(result.model)))
    left_behind = check(posed_cameras(result.model) | {"2.png": given["2.png"]}).photos["2.png"].error_px
    assert after < min(before, left_behind / 2)


@pytest.mark.parametrize("trap", ["turntable", "following", "tiles", "bonnet"])
def test_true_cameras_of_a_misleading_scene_stay_true(real_data, trap):
    scene = real_data / "traps" / trap
    result = mvref.refine_model(scene / "images", scene / "truth")
    if not result.improved:
        assert_same_cameras(result.model, read_model(scene / "truth"))
    errors = pose_errors(posed_cameras(result.model), posed_cameras(read_model(scene / "truth")))
    assert errors.rotation_deg < 0.005 and errors.position_ppm < 200
    assert result.check.verdict == ("unknown" if trap == "tiles" else "good")
    assert ("stays fixed" in result.summary()) == (trap in ("turntable", "bonnet"))
