from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.colmap_api import COLMAP_4
from mvref.features import Matcher, Matches, load_feature
from mvref.geometry.cameras import Camera
from mvref.io.images.image_set import ImageSet
from mvref.matching.front_end import FrontEnd, PhotoSource
from mvref.matching.tracking import Tracker
from mvref.matching.two_view import verify
from mvref.threads import ONE_THREAD
from tests.photogrammetry.sfm.scenes import camera, photo, view

WIDE = [("OPENCV_FISHEYE", (1000, 1000), 300), ("EQUIRECTANGULAR", (2000, 1000), 1)][: 1 + COLMAP_4]


@pytest.mark.parametrize("kind", WIDE, ids=lambda kind: kind[0])
@given(st.integers(0, 1000))
@settings(max_examples=5)
def test_matches_of_wide_cameras_are_verified_on_bearings(kind, seed):
    rng, wide = np.random.default_rng(seed), Camera.centred(*kind)
    rays = Rotation.random(400, rng).apply([0, 0, 1])
    world = rays * rng.uniform(2, 6, (400, 1))
    moved = Rotation.from_rotvec(rng.normal(0, 0.1, 3)).apply(world) + np.array([0.6, 0.1, 0.2])
    points = np.array([wide.project(world), wide.project(moved)])
    points0, points1 = points[:, wide.shows(points[0]) & wide.shows(points[1])]
    points1[:30] = points1[29::-1]
    rows = np.c_[: len(points0), : len(points0)]
    found = verify(points0, points1 + rng.normal(0, 0.3, points1.shape), rows, 1.0, [wide, wide])
    assert found.is_inlier[30:].mean() > 0.97 and found.is_inlier[:30].sum() <= 4 and "E" in found.matrices
    assert verify(points0, points1, rows, 1.0).is_inlier[30:].mean() < 0.8


def test_a_matcher_that_asks_for_the_images_gets_them_in_colour():
    @dataclass
    class Dense(Matcher):
        needs_images = True

        def match(self, features0, features1, size0, size1, images):
            seen.extend(images)
            return Matches(np.array([[0, 1]]), np.ones(1))

    seen, photos = [], {"a": photo(0), "b": photo(9)}
    matcher = Dense(load_feature("opencv_sift"))
    front = FrontEnd(PhotoSource.of(ImageSet(photos), matcher), matcher.feature, matcher, ONE_THREAD)
    assert front.tentative([("a", "b")])["a", "b"].indices.tolist() == [[0, 1]]
    np.testing.assert_array_equal(seen, list(photos.values()))


@pytest.mark.slow
def test_tracked_points_are_true_unmasked_and_shared_by_three_faint_photos():
    views = {name: view(camera(degrees)) for name, degrees in zip("abc", (-9, 0, 9), strict=True)}
    faint = {name: (110 + 0.1 * seen.image).astype(np.uint8) for name, seen in views.items()}
    photos, mask = (
        ImageSet(faint | {"other": photo(0, seed=2), "flat": 0 * photo(0)}),
        np.ones((240, 320), bool),
    )
    mask[:, :80] = False
    cameras = dict.fromkeys(photos.sources, camera(0).camera)
    tracker = Tracker(photos, lambda name: mask if name == "c" else None, cameras, ONE_THREAD)
    counts = tracker.match([("a", "b"), ("b", "c"), ("b", "other"), ("b", "flat")])
    assert counts["b", "other"] == counts["b", "flat"] == 0

    found = tracker.result()
    assert len(np.intersect1d(found.matches["a", "b"][:, 1], found.matches["b", "c"][:, 0])) > 100
    points0, points1 = (
        found.keypoints[n][rows] for n, rows in zip("bc", found.matches["b", "c"].T, strict=True)
    )
    x, y = np.rint(points0).astype(int).clip(0, (319, 239)).T
    errors = np.linalg.norm(
        camera(9).project(camera(0).lift(points0, views["b"].depth[y, x])) - points1, axis=1
    )
    assert np.median(errors) < 0.3 and points1[:, 0].min() > 80
