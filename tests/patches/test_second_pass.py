import cv2
import numpy as np
from hypothesis import given, settings
from scipy.signal import correlate2d

import mvref
from mvref.aligners.affine import AffineAligner
from mvref.options import Options
from mvref.patches.correlation import SHIFTS, correlate_grey
from mvref.patches.neighbours import consult_neighbours, local_warps
from tests.patches.test_kernels import rngs


def noise(rng, side=400):
    return cv2.GaussianBlur(rng.integers(0, 256, (side, side), np.uint8), (0, 0), 0.8)


def test_the_shape_survives_nineteen_wrong_matches_in_twenty():
    rng, shape = np.random.default_rng(0), np.array([[0.3, -0.1], [0.1, 0.3]])
    points0, points1 = rng.uniform(0, 1200, (2, 700, 2))
    points1[:35] = points0[:35] @ shape.T + 400 + rng.normal(0, 1.5, (35, 2))
    assert (np.abs(local_warps(points0, points1)[:35] - shape).max(axis=(1, 2)) < 0.05).mean() > 0.85


@settings(max_examples=10)
@given(rngs)
def test_neighbours_count_for_as_much_as_they_agree(rng):
    points0, shape = rng.uniform(0, 300, (100, 2)), rng.normal(np.eye(2), 0.1)
    everyone, spreads = np.arange(100), []
    for scatter in (0, 3):
        truth = points0 @ shape.T + rng.normal(0, scatter, (100, 2))
        warps = np.dstack([np.tile(shape, (100, 1, 1)), truth])
        prior = consult_neighbours(points0, truth + 2, warps, everyone >= 10, everyone, 1.0)
        assert prior.contradicts(truth, 1.0).mean() < 0.05
        spreads.append(np.median(prior.spread))
        if not scatter:
            assert np.median(np.abs(prior.predicted - truth)[:10]) < 0.1
            assert prior.contradicts(truth - 4, 1.0).mean() > 0.9
    assert spreads[0] < 1 and spreads[1] > 3


def test_the_correlation_is_the_plain_one_and_peaks_at_the_truth():
    image, aligner = noise(np.random.default_rng(0), 100), AffineAligner(Options())
    views = aligner.prepare(image), aligner.prepare(np.rot90(image).copy())
    start = np.array([[[0, 1, 55.3], [-1, 0, 52.6]]])
    pairs, scores = correlate_grey(*views, np.array([[40.0, 50.0]]), start, 0)
    np.testing.assert_array_equal(pairs.places[0, scores.argmax()], [50, 59])
    window = (taps := cv2.getGaussianKernel(21, 6)) @ taps.T
    source, target = pairs.sources.reshape(21, 21), pairs.targets.reshape(35, 35)
    wanted = correlate2d(target, window * source, "valid") / (window * source**2).sum()
    np.testing.assert_allclose(scores.reshape(SHIFTS, SHIFTS), wanted, atol=5e-3)


def test_far_starts_are_found_and_a_patch_that_moved_alone_is_followed():
    rng = np.random.default_rng(0)
    image0 = noise(rng)
    image1, points = image0.copy(), 40.0 + 32 * np.argwhere(np.ones((11, 11)))
    truth, start = points.copy(), points + rng.normal(0, 0.7, points.shape)
    for row in range(12, 110, 24):
        x, y = points[row].astype(int)
        image1[y - 20 : y + 20, x - 16 : x + 24] = image0[y - 20 : y + 20, x - 20 : x + 20]
        truth[row, 0] += 4
    start[::4] += 7 * np.where(rng.random((31, 1)) < 0.5, [0.6, 0.8], [0.8, -0.6])
    errors = np.linalg.norm(mvref.refine_pair(image0, image1, points, start) - truth, axis=1)
    assert (errors[::4] < 0.3).mean() > 0.9 and errors[12:110:24].max() < 0.3
