import re

import cv2
import numpy as np
import pytest

from mvref.benchmark import cameras, terrain
from mvref.benchmark.colmap import cameras_in
from mvref.benchmark.measure import Cost


@pytest.mark.parametrize("shape", ["grid", "dome"])
def test_the_photos_agree_with_their_cameras(tmp_path, shape):
    truth = cameras_in((folder := terrain.write_survey(tmp_path, shape, 4, 640, 1)) / "truth")
    points = terrain.ground_points([truth["000000.jpg"]], 2000)[0]
    points = points[np.all([posed.camera.shows(posed.project(points), 2) for posed in truth.values()], 0)]
    shades = [
        cv2.remap(cv2.imread(str(folder / "images" / name), 0), np.float32([posed.project(points)]), None, 2)
        for name, posed in truth.items()
    ]
    assert len(points) > 300 and np.corrcoef(np.concatenate(shades)).min() > 0.98


def test_a_logs_stages_are_summed_by_name_and_the_serial_work_is_estimated():
    log = (
        "Stage patches: 3.00 s, 6.00 CPU s, 10 photos decoded\nanother line\n"
        "Stage adjustment: 2.00 s, 3.00 CPU s, 0 photos decoded\n"
        "Stage patches: 1.00 s, 2.00 CPU s, 5 photos decoded\n"
    )
    rows = cameras._stages(Cost(7, 0, 12, log), floor=2, photos=10, threads=2)
    assert [(row.name, row.seconds, row.note) for row in rows] == [
        ("- patches", 4, "2.00 floors, 2.0 cores busy, 1.5 decodings of each photo"),
        ("- adjustment", 2, "1.00 floors, 1.5 cores busy, 0.0 decodings of each photo"),
        ("- starting, reading and writing", 1, "0.50 floors, 1.0 cores busy, 0.0 decodings of each photo"),
        ("- on one thread", 2, "17% of the work"),
    ]


@pytest.mark.slow
def test_refining_logs_its_stages_and_decodes_each_photo_twice_at_most(monkeypatch):
    run = cameras._run
    monkeypatch.setattr(cameras, "_run", lambda *given: given[3] and run(*given))  # no warming up
    _, whole, *stages, _ = cameras.survey(1, photos=[9], width=640, flags="--patches 100")
    decodings = [float(re.search(r"([\d.]+) decodings", stage.note)[1]) for stage in stages]
    assert {"- patches", "- adjustment"} < {stage.name for stage in stages}
    assert (
        max(decodings) == 1 and np.count_nonzero(decodings) <= 2
    )  # in grey, and then for the points' colours
    assert float(re.search(r"([\d.]+) between", whole.note)[1]) < 30 and whole.note.endswith("placed 9")
