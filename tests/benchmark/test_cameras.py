import json

import cv2
import numpy as np

from mvref.benchmark import walk
from mvref.cli import main
from tests.io import posed


def test_the_walks_photos_agree_with_its_cameras(tmp_path):
    truth = walk.write_walk(tmp_path, 3)
    left, right = walk._top_corner(5), walk._top_corner(6)
    on_a_panel = left + np.random.default_rng(0).uniform([0.1, 3], [0.9, 5], (200, 2)) @ [
        right - left,
        [0, 1, 0],
    ]
    shades = []
    for name, camera in truth.items():
        photo = cv2.imread(str(tmp_path / "images" / name), cv2.IMREAD_GRAYSCALE)
        shades.append(
            cv2.remap(photo, camera.project(on_a_panel)[None].astype(np.float32), None, cv2.INTER_CUBIC)[0]
        )
    assert np.corrcoef(shades).min() > 0.995


def test_the_command_is_timed_beside_colmap(tmp_path, monkeypatch):
    monkeypatch.setattr("mvref.benchmark.cameras._refine_walk", lambda *arguments: None)  # only warms up
    project, figures = posed.write_project(tmp_path), tmp_path / "figures.json"
    assert (
        main(["benchmark", "cameras", "--model", str(project), "--threads", "1", "--json", str(figures)]) == 0
    )
    colmap, ours = json.loads(figures.read_text())["rows"]
    assert colmap["name"] == "COLMAP" and min(colmap["megabytes"], ours["megabytes"]) > 20
    assert f"{ours['seconds'] / colmap['seconds']:.2f} of COLMAP's time" in ours["note"]
