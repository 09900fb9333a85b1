import json

import cv2
import numpy as np
import pytest

from mvref.benchmark import survey, terrain
from mvref.cli import main
from mvref.io.colmap.model import posed_cameras, read_model


@pytest.mark.parametrize("shape", ["grid", "dome"])
def test_the_photos_agree_with_their_cameras(tmp_path, shape):
    terrain.write_survey(tmp_path, shape, 4, (640, 480), 1)
    cameras = list(posed_cameras(read_model(tmp_path / "truth")).items())
    points = terrain.ground_points([cameras[0][1]], 2000)[0]
    points = points[np.all([own.camera.shows(own.project(points), 2) for _, own in cameras], axis=0)]
    shades = [
        cv2.remap(cv2.imread(str(tmp_path / "images" / name), 0), np.float32([own.project(points)]), None, 2)[
            0
        ]
        for name, own in cameras
    ]
    assert len(points) > 300 and np.corrcoef(shades).min() > 0.98


def test_the_stages_fit_into_the_command_and_each_photo_is_decoded_twice_at_most(tmp_path, monkeypatch):
    run, figures = survey._run, tmp_path / "figures.json"
    monkeypatch.setattr(survey, "_run", lambda *arguments: arguments[2] and run(*arguments))  # no warming up
    flags = "--photos=9", "--width=640", "--flags=--patches 100", "--threads=1", f"--json={figures}"
    assert main(["benchmark", "survey", *flags]) == 0
    _, whole, *stages = json.loads(figures.read_text())["rows"]
    assert stages[-1]["name"] == "- starting, reading and writing" and len(stages) > 4
    assert stages[-1]["seconds"] > 0  # the rest: the stages that the log names do not overlap
    decodings = {stage["name"]: float(stage["note"].split(", ")[-1].split()[0]) for stage in stages}
    assert decodings.pop("- evidence") == 1 and 0 < decodings.pop("- check") <= 1  # grey, and then colours
    assert not any(decodings.values())
    assert float(whole["note"].split(" between")[0].split()[-1]) < 30


def test_the_adjustment_alone_converges():
    (row,) = survey.adjustment(150, 1)
    assert "converged" in row.note and float(row.note.split(" mdeg")[0].split()[-1]) < 2
