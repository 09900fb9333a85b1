from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera
from mvref.io.images.image_set import ImageSet
from mvref.matching.two_view import verify
from mvref.photogrammetry.sfm import fisheyes, guesses
from mvref.photogrammetry.sfm.options import ReconstructOptions

SIZE = (800, 600)


def recognised(camera, **flags):
    """From four views of a cloud all round them, with noise and a tenth of wrong matches."""
    rng, options = np.random.default_rng(0), ReconstructOptions(**flags)
    points = camera.bearings(rng.uniform(0, SIZE, (400, 2))) * rng.uniform(3, 9, (400, 1))
    keypoints = {}
    for name in "abcd":
        local = Rotation.from_rotvec(rng.normal(0, 0.1, 3)).apply(points) + rng.normal(0, 0.4, 3)
        keypoints[name] = camera.project(local) + rng.normal(0, 0.3, (400, 2))
        keypoints[name][rng.choice(400, 20)] = rng.uniform(0, SIZE, (20, 2))
    views = {}
    for a, b in combinations(keypoints, 2):
        rows = np.flatnonzero(camera.shows(keypoints[a]) & camera.shows(keypoints[b]))
        views[a, b] = verify(keypoints[a], keypoints[b], np.column_stack([rows, rows]), 1)
    photos = ImageSet(dict.fromkeys(keypoints, np.zeros(SIZE[::-1], np.uint8)))
    guessed = guesses.guess_cameras(photos, options)
    return Camera.from_colmap(fisheyes.recognised(photos, options, guessed, views, keypoints.get)["a"])


@pytest.mark.parametrize("degrees", [115, 140, 200])
def test_a_fisheye_is_recognised_with_its_focal_length(degrees):
    found = recognised(true := Camera.centred("OPENCV_FISHEYE", SIZE, 800 / np.radians(degrees)))
    assert found.is_fisheye and found.focal_length == pytest.approx(true.focal_length, rel=0.04)


@pytest.mark.parametrize(("focal", "radial"), [(300, 0), (700, -0.15), (2500, 0.2)])
def test_a_perspective_camera_is_not_taken_for_one(focal, radial):
    assert recognised(Camera("SIMPLE_RADIAL", SIZE, (focal, 400, 300, radial))).model == "SIMPLE_RADIAL"


def test_flags_settle_the_model_and_the_focal_length():
    true = Camera.centred("OPENCV_FISHEYE", SIZE, 260)
    found = recognised(true, camera_model="opencv_fisheye")
    assert found.model == true.model and found.focal_length == pytest.approx(260, rel=0.04)
    assert recognised(true, camera_model="OPENCV").model == "OPENCV"
    assert recognised(true, focal=262) == Camera.centred("RADIAL_FISHEYE", SIZE, 262)
