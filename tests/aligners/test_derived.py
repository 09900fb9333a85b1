import cv2
import numpy as np

from mvref.aligners.affine import AffineAligner
from mvref.aligners.locate import locate_points
from mvref.options import Options

RNG = np.random.default_rng(0)
IMAGE = cv2.GaussianBlur(RNG.integers(0, 256, (200, 200), np.uint8), (0, 0), 0.8)
POINTS = RNG.uniform(40, 160, (40, 2))


def errors(kind, other=IMAGE, offset=1.0):
    found, _ = locate_points(kind(Options()), IMAGE, other, POINTS, POINTS + offset)
    return np.linalg.norm(found - POINTS, axis=1)


def test_a_subclass_replaces_the_features():
    class Unsigned(AffineAligner):
        channels = 2

        def features(self, grey):
            return np.abs(super().features(grey)) * [[[1]], [[2]]] - 1

    assert np.median(errors(Unsigned, 255 - IMAGE)) < 0.1 < 1 < np.median(errors(AffineAligner, 255 - IMAGE))


def test_a_subclass_replaces_the_start():
    class Turned(AffineAligner):
        def start(self, view0, view1, points0, points1):
            assert view0.maps().shape == (1, 200, 200) and 0.5 < view1.maps(1).std() < 1.5
            return np.dstack([np.tile(-np.eye(2), (len(points0), 1, 1)), points1])

    tile = IMAGE[:25, :25]  # each tile is rotated in place, which no neighbour can tell
    images = np.tile(tile, (8, 8)), np.tile(tile[::-1, ::-1], (8, 8))
    points = 12.0 + 25 * np.argwhere(np.ones((6, 6))) + 25
    found = [
        locate_points(kind(Options()), *images, points, points + 1)[0] for kind in (Turned, AffineAligner)
    ]
    assert np.abs(found[0] - points).max() < 0.1 < np.median(np.abs(found[1] - points))


def test_a_subclass_replaces_the_confidence_and_can_leave_a_match_alone():
    class LeftHalf(AffineAligner):
        def expected_error(self, source, target, points, fit, disagreement):
            return np.where(points[:, 0] < 100, 0.1, np.inf)

    found, confidence = locate_points(LeftHalf(Options()), IMAGE, IMAGE, POINTS, POINTS + 1)
    left, right = POINTS[:, 0] < 99, POINTS[:, 0] >= 100
    np.testing.assert_allclose(confidence[left], 0.5, atol=0.01)
    np.testing.assert_array_equal(found[right], POINTS[right] + 1)
