"""Each compiled kernel against a plain version of the same mathematics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree

from mvref.patches.contrast import UNIT, ZERO, Contrast, normalise
from mvref.patches.gauss_newton import align_level
from mvref.patches.neighbours import local_warps, nearest
from mvref.patches.pyramid import build_pyramid
from mvref.patches.window import GAIN_FLOOR, NOISE_FLOOR, POSITION_PRIOR, Window

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def texture(rng, shape=(70, 90)):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return np.clip(128 + 40 * smooth / smooth.std(), 0, 255).astype(np.uint8)


def plain_pyramid(image):
    return build_pyramid(image, 1600, 1, lambda octave, maps: np.copyto(maps, octave))


def plain_step(source, target, point, warp, window):
    """Weighted least squares for the step together with a gain and a bias."""
    corner = np.floor(point).astype(int) - window.side // 2 + 1
    y, x = np.indices((window.side, window.side)).reshape(2, -1) + corner[::-1, None]
    places = np.stack([x - point[0], y - point[1], np.ones(len(x))])
    weights = np.exp(-(places[:2] ** 2).sum(0) / (2 * window.sigma**2))
    weights /= weights.sum()
    template, sample = source[y, x], ndimage.map_coordinates(target, (warp @ places)[::-1], order=1)
    spreads = [np.sqrt(weights @ (v - weights @ v) ** 2) for v in (template, sample)]
    template, sample = ((v - weights @ v) / s for v, s in zip((template, sample), spreads, strict=True))
    correlation = weights @ (template * sample)
    down, across = (gradient[y, x] / spreads[0] for gradient in np.gradient(source))
    columns = np.vstack([across * places, down * places, template, places[2]])
    shape = window.stiffness * (NOISE_FLOOR + 1 - correlation**2)
    normal = columns * weights @ columns.T + np.diag([shape, shape, POSITION_PRIOR] * 2 + [0, 0])
    step = np.linalg.solve(normal, columns * weights @ sample / max(correlation, GAIN_FLOOR))[:6]
    return warp @ np.linalg.inv(np.eye(3) + np.vstack([step.reshape(2, 3), np.zeros(3)])), correlation


@given(rngs, st.sampled_from([8, 16, 24]))
def test_a_gauss_newton_step_is_the_least_squares_step(rng, side):
    image = texture(rng)
    pyramids = plain_pyramid(image), plain_pyramid(image // 2 + 30)
    point = rng.uniform(30, 40, 2)
    warp = np.c_[np.eye(2) + rng.normal(0, 0.03, (2, 2)), point + rng.normal(0, 0.5, 2)]
    window = Window(side, sigma=side / 3, stiffness=5.0, iterations=1, tolerance=0.0)
    found, quality = align_level(*pyramids, point[None], warp.reshape(1, 6), 0, window)
    levels = (p.pixels[: image.size].reshape(image.shape).astype(float) for p in pyramids)
    wanted, correlation = plain_step(*levels, point, warp, window)
    np.testing.assert_allclose(found.reshape(2, 3), wanted, atol=2e-3)
    assert quality[0, 0] == pytest.approx(correlation, abs=1e-4)


@given(rngs)
def test_reweighting_follows_the_larger_of_two_surfaces(rng):
    image = texture(rng, (300, 60))
    moved = np.where(np.arange(60) < 35, image, np.roll(image, 3, axis=0))
    points = np.c_[np.full(16, 30.0), np.linspace(20, 280, 16)]
    warps = np.insert(points, [0, 0, 1, 1], [1, 0, 0, 1], axis=1)
    (plain, quality), (reweighted, same_quality) = (
        align_level(
            plain_pyramid(image), plain_pyramid(moved), points, warps, 0, Window(32, 8.0, 1e5, 8, 0.01, below)
        )
        for below in (0.0, 1.0)
    )
    assert np.abs(reweighted - warps)[:, 5].mean() < 0.7 * np.abs(plain - warps)[:, 5].mean()
    np.testing.assert_array_equal(quality, same_quality)


@given(rngs, st.tuples(st.integers(1, 40), st.integers(1, 40)), st.lists(st.floats(), min_size=8, max_size=8))
def test_any_numbers_give_a_failure_or_a_finite_warp(rng, shape, numbers):
    pyramid = plain_pyramid(rng.integers(0, 256, shape, np.uint8))
    rows = np.c_[rng.uniform(-30, 70, (40, 2)), np.tile([1.0, 0, 5, 0, 1, 5], (40, 1))]
    rows = np.where(rng.random(rows.shape) < 0.2, numbers, rows)
    for level in (0, 2):
        warps, quality = align_level(
            pyramid, pyramid, rows[:, :2], rows[:, 2:], level, Window(16, 5.0, 10.0, 5, 0.05, 1.0)
        )
        failed = quality[:, 0] == -1
        assert np.isfinite(warps[~failed]).all()
        np.testing.assert_array_equal(warps[failed], rows[failed, 2:])


@given(rngs, st.tuples(st.integers(1, 40), st.integers(1, 70)), st.floats(1, 4))
def test_contrast_normalisation_is_two_gaussian_blurs(rng, shape, sigma):
    image, contrast = rng.integers(0, 65536, shape, np.uint16), Contrast(sigma, 2.0)
    kernel = np.outer(contrast.taps(), contrast.taps())
    detail = image / 256 - ndimage.convolve(image / 256, kernel, mode="nearest")
    wanted = detail / np.sqrt(ndimage.convolve(detail**2, kernel, mode="nearest") + 4)
    found = np.empty_like(image)
    normalise(image, contrast, found)
    np.testing.assert_allclose((found - ZERO) / UNIT, wanted, atol=1e-3)


def test_a_lone_bright_pixel_does_not_wrap_round():
    image = np.zeros((41, 41), np.uint16)
    image[20, 20] = 65535
    found = np.empty_like(image)
    normalise(image, Contrast(4.0, 1.0), found)
    assert found[20, 20] == found.max() > ZERO


@given(rngs, st.integers(1, 80), st.integers(1, 13))
def test_nearest_agrees_with_a_tree(rng, count, wanted):
    points, queries = rng.integers(0, 30, (count, 2)).astype(float), rng.uniform(-5, 35, (20, 2))
    distances = np.linalg.norm(points[nearest(points, queries, wanted)] - queries[:, None], axis=2)
    np.testing.assert_allclose(distances, KDTree(points).query(queries, range(1, min(wanted, count) + 1))[0])


@given(rngs, st.floats(0, 2 * np.pi), st.floats(0.4, 2.5), st.floats(0.7, 1))
def test_local_warps_survive_wrong_neighbours(rng, angle, scale, tilt):
    warp = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, tilt]
    points0 = rng.uniform(0, 600, (200, 2))
    points1 = points0 @ warp.T + rng.normal(0, 1, points0.shape)
    points1[:60] = rng.permutation(points1)[:60]
    errors = np.abs(local_warps(points0, points1)[60:] - warp).max(axis=(1, 2)) / scale
    assert (errors < 0.15).mean() > 0.85
