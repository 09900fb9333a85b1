"""The judge on captures that leave cameras open, or that mislead it."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mvref
from mvref.io.colmap.model import posed_cameras, read_model
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import QUICK
from mvref.photogrammetry.check.result import CheckResult
from tests.photogrammetry.check import suite
from tests.photogrammetry.check.cases import TRUTH, check, model_of, photos, posed, turned, with_lens
from tests.photogrammetry.sfm.scenes import camera, photo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
ANGLES = {f"{number}.png": 8 * number - 32 for number in range(9)}
ARC = {name: camera(angle) for name, angle in ANGLES.items()}


@cache
def arc_judge():
    return suite.judge_of({name: photo(angle) for name, angle in ANGLES.items()})


def judged(judge, *camera_sets, **known):
    return CheckResult.of(judge, *(suite.fit_of(judge, cameras) for cameras in camera_sets), **known)


def test_a_seam_in_scale_splits_the_model_and_says_where_to_photograph():
    """Along a line, every pair of photos fits either scale."""
    strip = np.hstack([photo(0, seed=seed) for seed in range(1, 5)])
    images = {name: strip[:, 80 * n : 80 * n + 320] for n, name in enumerate(ARC)}
    cameras = {
        name: posed(view.camera, np.eye(3), np.array([n, 0, 0.0]))
        for n, (name, view) in enumerate(ARC.items())
    }
    judge, seamed = suite.judge_of(images), suite.faulty(cameras, 0)["half scaled by 10"]
    result = judged(judge, seamed, calibrated=True)
    assert result.verdict == "doubtful" and sorted(map(len, result.parts)) == [4, 5]
    assert set(result.to_drop) == ARC.keys() - set(result.parts[0]) == set(result.faults["seam"])
    assert judged(judge, cameras, seamed).against.verdict == "better"
    ((first, second),) = result.weak_links
    assert (first in result.parts[0]) != (second in result.parts[0])
    assert f"between {first} and {second}" in result.summary() and "largest part" in result.drop_lines()[0]


def test_a_slow_bend_is_measured():
    result = judged(arc_judge(), suite.faulty(ARC, 1)["drift of 1 degree"])
    sigmas = [photo.rotation_sigma_deg for photo in result.photos.values()]
    assert result.verdict == "doubtful" and "bend" in result.faults and len(result.parts) == 1
    assert sigmas == pytest.approx(np.abs(np.arange(9) - 4) / 9, abs=0.06)


def test_many_photos_without_a_camera_put_a_model_in_doubt():
    result = judged(arc_judge(), dict(list(ARC.items())[:6]))
    assert result.verdict == "doubtful" and result.unplaced == ("6.png", "7.png", "8.png")
    assert check(dict(list(TRUTH.items())[:4])).unplaced == ("4.png", "5.png")
    explained = result.with_unplaced({"7.png": "it is dark"})
    assert explained.findings == result.findings and explained.photos["7.png"].cause == "it is dark"


def test_the_summary_speaks_of_metres_only_in_a_metric_world():
    result = judged(arc_judge(), ARC)
    metric = result.in_metres(model_of(ARC))
    assert metric.spread_m == pytest.approx(np.sqrt(np.var([v.centre for v in ARC.values()], axis=0).sum()))
    assert " m, " in metric.summary() and " m, " not in result.summary()
    assert result.photos["4.png"].neighbours[0] in ("3.png", "5.png", "2.png", "6.png")


def test_refined_cameras_are_not_advised_to_be_refined():
    rough = turned(ARC, 0.3)
    assert "mvref refine" in judged(arc_judge(), rough).summary()
    assert "mvref refine" not in judged(arc_judge(), rough, refined=True).summary()


def test_a_methods_matches_serve_in_place_of_the_judges():
    ours = arc_judge()
    found, names = ours.matching.at(QUICK), ours.photos.names
    views = found.views((i, j) for i in range(9) for j in range(i + 1, min(i + 3, 9)))
    keypoints = {name: keypoints.pixels for name, keypoints in zip(names, found.keypoints, strict=True)}
    given = MatchedKeypoints(
        keypoints, {(names[j], names[i]): v.inliers[:, ::-1] for (i, j), v in views.items()}
    )
    judge = Judge(names, ours.photos.images, ours.photos.masks, None, Options(threads=1), given)
    result = judged(judge, ARC, turned(ARC, 0.05))
    assert (result.verdict, result.against.verdict, len(result.parts[0])) == ("good", "better", 9)
    assert result.error_px < 0.05


@pytest.mark.parametrize(
    ("change", "fault", "word"), [(suite.with_mover, "mover", "moves"), (suite.with_blur, "blur", "blurred")]
)
def test_movers_and_blur_are_named_and_never_make_right_cameras_bad(change, fault, word):
    images = {name: cv2.resize(photo(angle), (640, 480)) for name, angle in ANGLES.items()}
    cameras = {name: replace(view, camera=view.camera.resized((640, 480))) for name, view in ARC.items()}
    results = suite.judge_hard_photos(images, cameras, 2, change)
    right = results.pop("none")
    assert right.verdict in ("good", "doubtful") and not right.to_drop and "fold" not in right.faults
    assert len(right.faults[fault]) > 4 and word in right.summary()
    assert "good" not in {result.verdict for result in results.values()}


def test_a_bursts_photos_do_not_vouch_for_each_other():
    judge = suite.judge_of(suite.with_bursts(photos(), 0))
    right, wrong = (judged(judge, suite.in_bursts(cameras)) for cameras in (TRUTH, turned(TRUTH, 1)))
    assert right.verdict == "good" and len(right.parts[0]) == 30
    assert wrong.verdict == "bad" and wrong.error_px == pytest.approx(
        check(turned(TRUTH, 1)).error_px, rel=0.4
    )


def test_a_flat_scene_leaves_the_focal_length_open_unless_it_is_given():
    images, cameras = suite.flat_survey(photo(0), 0)
    judge, other = suite.judge_of(images), with_lens(cameras, 1000, 1000, 240, 180)
    result = judged(judge, cameras, other)
    assert result.verdict == "doubtful" and "--focal" in result.summary() and result.against.verdict == "same"
    assert result.cameras[1].focal_sigma_percent > 5 and not result.to_drop
    assert judged(judge, cameras, calibrated=True).verdict == "good"
    stretched = {n: posed(v.camera, v.rotation, v.centre * (3, 1, 1)) for n, v in other.items()}
    result = judged(judge, with_lens(stretched, 300, 900, 240, 180))
    assert result.error_px < 0.05 and result.verdict == "bad" and "no real lens" in result.summary()


def test_photos_from_one_place_are_one_part():
    view = camera(0)
    cameras, images, matrix = {}, {}, view.camera.matrix
    for number in range(5):
        rotation = Rotation.from_euler("yx", [5 * number - 10, 3 * (number % 2)], True).as_matrix()
        cameras[f"{number}.png"] = posed(view.camera, rotation @ view.rotation, view.centre)
        images[f"{number}.png"] = cv2.warpPerspective(
            photo(0), matrix @ rotation @ np.linalg.inv(matrix), view.camera.size
        )
    result = check(cameras, images=images)
    assert result.verdict == "good" and result.parts == (tuple(cameras),)


@pytest.mark.parametrize(("offset", "is_folded"), [(0, False), (0.01, True)])
def test_views_with_one_centre_are_not_folded_by_a_poster_on_two_walls(offset, is_folded):
    left, right = (np.hstack([photo(0, seed=seed) for seed in seeds]) for seeds in ((1, 2), (4, 5)))
    right[:, 200:320] = left[:, 200:320]
    images, cameras, pinhole = {}, {}, ARC["0.png"].camera
    for n in range(5):
        images[f"left{n}.png"], images[f"right{n}.png"] = (
            left[:, 40 * n :][:, :320],
            right[:, 160 - 40 * n :][:, :320],
        )
        cameras[f"left{n}.png"] = posed(pinhole, np.eye(3), np.array([n, 0, 0.0]))
        cameras[f"right{n}.png"] = posed(pinhole, np.diag([-1.0, 1, -1]), np.array([n, 0, -offset]))
    assert ("fold" in judged(suite.judge_of(images), cameras, calibrated=True).faults) == is_folded


def test_a_real_seam_in_scale_is_found_and_only_one_part_is_exported(real_data, tmp_path):
    scene = real_data / "scenes/fountain-P11"
    cameras = suite.faulty(posed_cameras(read_model(scene / "truth")), 0)["half scaled by 2"]
    images = {name: cv2.resize(cv2.imread(str(scene / "images" / name)), (768, 512)) for name in cameras}
    cameras = {name: replace(view, camera=view.camera.resized((768, 512))) for name, view in cameras.items()}
    summary = mvref.export_model(images, model_of(cameras), tmp_path / "out", threads=1)
    assert summary.verdict == "doubtful" and "2 parts" in "".join(summary.verdict_lines)
    exported = sorted(int(path.stem) for path in (tmp_path / "out/images").iterdir())
    assert exported in ([*range(6)], [*range(5, 11)])
