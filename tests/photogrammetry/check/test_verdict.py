"""The judge on rendered photos whose cameras are true, or wrong in a known way."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import PosedCamera
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.result import CheckResult
from tests.photogrammetry.check.cases import ANGLES, TRUTH, check, photos, posed, turned, with_lens
from tests.photogrammetry.sfm.scenes import SIZE, camera, photo

pytestmark = pytest.mark.slow
TILT = Rotation.from_rotvec([0.5, -0.8, 0.3]).as_matrix()
WORLD = {n: posed(v.camera, v.rotation @ TILT.T, TILT @ v.centre + (1, 2, 3)) for n, v in TRUTH.items()}


@cache
def judge():
    images = ImageSet(photos())
    return Judge(list(TRUTH), images, Masks(images), None, Options(threads=1))


def judged(*camera_sets):
    with np.errstate(all="ignore"):
        fits = [judge().fit(CameraSet.of(list(own.values())), list(own)) for own in camera_sets]
        return CheckResult.of(judge(), *fits)


def test_true_cameras_are_good_in_any_world_and_at_any_scale_of_the_photos():
    result = judged(TRUTH)
    assert result.verdict == "good" and not result.findings and result.error_px < 0.05
    assert {own.verdict for own in result.photos.values()} == {"good"}
    assert 0 < result.psnr_uncertainty_db < 1 and result.psnr_db > 30
    doubled = {n: PosedCamera(v.camera.resized((640, 480)), v.cam_from_world) for n, v in WORLD.items()}
    other = judged(doubled, TRUTH)
    assert other.against.verdict == "same" and other.psnr_db == pytest.approx(result.psnr_db, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_worse_cameras_score_worse_from_three_hundredths_of_a_degree_on(seed):
    ladder = [turned(TRUTH, degrees, seed) for degrees in (0, 0.03, 0.2, 1.5)]
    for better, worse in zip(ladder, ladder[1:], strict=False):  # noqa: RUF007
        there, back = judged(better, worse), judged(worse, better)
        assert (there.against.verdict, back.against.verdict) == ("better", "worse")
        assert there.psnr_db == back.against.psnr_db > back.psnr_db and there.error_px < back.error_px
    assert back.verdict == "bad" and not back.to_drop


def test_the_error_is_the_shift_that_the_cameras_have():
    """Turning every other camera by 1 px about its x axis leaves each half a pixel from the points."""
    turn = Rotation.from_rotvec([1 / 320, 0, 0]).as_matrix()
    cameras = {
        n: posed(v.camera, turn @ v.rotation, v.centre) if n[0] in "135" else v for n, v in TRUTH.items()
    }
    assert judged(cameras).error_px == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("wrong", [turned(TRUTH, 27)["2.png"], turned(TRUTH, 2)["2.png"], TRUTH["4.png"]])
def test_one_wrong_camera_is_named_and_its_neighbours_are_not(wrong):
    result = judged(TRUTH | {"2.png": wrong}, TRUTH)
    assert result.verdict == "doubtful" and result.to_drop == ("2.png",) and result.against.verdict == "worse"
    assert [own.verdict for own in result.photos.values()] == ["good", "good", "bad", "good", "good", "good"]


def test_exact_cameras_do_not_make_up_for_a_wrong_one():
    result = judged(TRUTH | {"2.png": turned(TRUTH, 27)["2.png"]}, turned(TRUTH, 0.5))
    assert result.against.verdict == "same" and "put some photos far off" in result.summary()


def test_a_photo_with_no_camera_counts_against_its_model():
    fewer = judged({name: view for name, view in TRUTH.items() if name != "3.png"}, TRUTH)
    assert fewer.against.verdict == "worse" and fewer.psnr_db < fewer.against.psnr_db - 1
    assert fewer.verdict == "good" and fewer.photos["3.png"].verdict == "unknown"


def reordered(view):
    rotation = Rotation.from_quat(np.roll(Rotation.from_matrix(view.rotation).as_quat(), -1)).as_matrix()
    return PosedCamera(view.camera, np.column_stack([rotation, view.cam_from_world[:, 3]]))


@pytest.mark.parametrize(
    ("misread", "cause"),
    [
        (lambda v: posed(v.camera, np.diag([1, -1, -1]) @ v.rotation, v.centre), "y and z axes are negated"),
        (lambda v: posed(v.camera, np.diag([-1, -1, 1]) @ v.rotation, v.centre), "PyTorch3D"),
        (lambda v: posed(v.camera, v.rotation.T, v.cam_from_world[:, 3]), "inverted"),
        (lambda v: PosedCamera(v.camera, np.column_stack([v.rotation, v.centre])), "the cameras' centres"),
        (lambda v: posed(v.camera, v.rotation.T, v.centre), "transposed"),
        (reordered, "quaternions"),
    ],
)
@pytest.mark.parametrize("degrees", [0, 0.5])
def test_another_convention_is_named(misread, cause, degrees):
    result = judged({name: misread(view) for name, view in turned(WORLD, degrees).items()})
    assert result.verdict == "bad" and cause in result.findings[0]


def test_cameras_that_fit_in_no_convention_are_not_given_one():
    for seed in range(5):
        result = judged(turned(WORLD, 60, seed))
        assert result.verdict == "bad" and "convention" not in result.summary()


@pytest.mark.parametrize(
    ("cameras", "cause"),
    [
        (with_lens(TRUTH, 4.2, 4.2, 160, 120), "not in millimetres"),
        (with_lens(TRUTH, 320, 320, 0.5, 0.5), "principal point (0.5, 0.5)"),
        (with_lens(TRUTH, 320, 320, 160, 12), "cut short"),
        (with_lens(TRUTH, 34755, 34755, 160, 120), "focal length of 34,755"),
        (with_lens(TRUTH, 640, 640, 160, 120), "about 2 times"),
        (with_lens(TRUTH, 320, 160, 120, 3, model="SIMPLE_RADIAL"), "no real lens"),
        (with_lens(TRUTH, 320, 160, 120, -0.3, model="SIMPLE_RADIAL"), "undistorted already"),
        ({n: posed(v.camera, v.rotation, TRUTH["0.png"].centre) for n, v in TRUTH.items()}, "collapsed"),
    ],
)
def test_an_implausible_lens_or_a_collapse_is_named(cameras, cause):
    result = judged(cameras)
    assert result.verdict in ("doubtful", "bad") and cause in result.summary()


@pytest.mark.parametrize(("axis", "verdicts"), [("x", {"bad"}), ("z", {"bad", "doubtful"})])
def test_two_halves_that_contradict_each_other_are_called_torn(axis, verdicts):
    """A turn about z moves much of the picture along the epipolar lines."""
    angles = {f"{number}.png": 9 * number - 40 for number in range(10)}
    jump = Rotation.from_euler(axis, 8, True).as_matrix()
    cameras = {name: camera(angle) for name, angle in angles.items()}
    cameras |= {
        n: posed(v.camera, v.rotation @ jump.T, jump @ v.centre) for n, v in list(cameras.items())[5:]
    }
    result = check(cameras, images={name: photo(angle) for name, angle in angles.items()})
    assert result.verdict in verdicts and "folded or torn" in result.summary()


def test_parts_that_nothing_ties_are_named():
    images = {
        f"{seed}-{n}": photo(angle, seed=seed) for seed in (1, 2) for n, angle in list(ANGLES.items())[:3]
    }
    result = check({name: TRUTH[name[2:]] for name in images}, images=images)
    assert result.verdict == "doubtful" and "2 parts that the photos barely tie" in result.summary()


def test_without_evidence_the_verdict_is_unknown():
    tile = photo(0)[100:140, 100:140]
    repeating = {name: np.roll(np.tile(tile, (6, 8, 1)), 7 * n, axis=1) for n, name in enumerate(TRUTH)}
    bare = dict.fromkeys(TRUTH, np.zeros(SIZE[::-1], np.uint8))
    for images in (repeating, bare):
        result = check(TRUTH, turned(TRUTH, 1), images)
        assert result.verdict == result.against.verdict == "unknown" and result.as_json()["psnr_db"] is None
