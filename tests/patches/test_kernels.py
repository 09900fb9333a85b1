"""Each compiled kernel against a plain version of the same mathematics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial import KDTree

from mvref.compiled import inner_kernel
from mvref.patches import gauss_newton, sampling
from mvref.patches.contrast import UNIT, ZERO, Contrast, normalise
from mvref.patches.gauss_newton import align_level
from mvref.patches.neighbours import ask_neighbours, local_warps, nearest
from mvref.patches.pyramid import build_pyramid
from mvref.patches.window import GAIN_FLOOR, NOISE_FLOOR, POSITION_PRIOR, Window
from tests.jacobians import assert_jacobian

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def texture(rng, shape=(70, 90)):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return np.clip(128 + 40 * smooth / smooth.std(), 0, 255).astype(np.uint8)


def plain_pyramid(image):
    return build_pyramid(image, 1600)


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
    covariance = shape / window.stiffness * np.linalg.inv(normal)[[2, 2, 5], [2, 5, 5]]
    return (
        warp @ np.linalg.inv(np.eye(3) + np.vstack([step.reshape(2, 3), np.zeros(3)])),
        correlation,
        covariance,
    )


@given(rngs, st.sampled_from([8, 16, 24]))
def test_a_gauss_newton_step_is_the_least_squares_step(rng, side):
    image = texture(rng)
    pyramids = plain_pyramid(image), plain_pyramid(image // 2 + 30)
    point = rng.uniform(30, 40, 2)
    warp = np.c_[np.eye(2) + rng.normal(0, 0.03, (2, 2)), point + rng.normal(0, 0.5, 2)]
    window = Window(side, sigma=side / 3, stiffness=5.0, iterations=1, tolerance=0.0)
    found, quality = align_level(*pyramids, point[None], warp.reshape(1, 6), 0, window)
    levels = (p.pixels[: image.size].reshape(image.shape).astype(float) for p in pyramids)
    wanted, correlation, covariance = plain_step(*levels, point, warp, window)
    np.testing.assert_allclose(found.reshape(2, 3), wanted, atol=2e-3)
    assert quality[0, 0] == pytest.approx(correlation, abs=1e-4)
    np.testing.assert_allclose(quality[0, 1:], covariance, atol=0.02 * covariance.max())


@inner_kernel
def sample_patch(pyramid, x, y, warp, window, template, samples):
    sampling.read_template(pyramid, 0, x, y, window, template)
    sampling.sample_warped(pyramid, 0, warp, template, samples)


def read_patch(pyramid, point, warp):
    template, samples = sampling.empty_template(16, 1), sampling.empty_samples(16, 1)
    sample_patch(pyramid, *point, sampling.Warp(*warp), Window(16, 5.0, 10.0, 1, 0.0), template, samples)
    return template, samples


@given(rngs)
@pytest.mark.slow
def test_sampling_is_bilinear_and_repeats_the_border(rng):
    image = texture(rng)
    pyramid, warp = plain_pyramid(image), np.c_[rng.normal(0, 1, (2, 2)), rng.uniform(-5, 95, 2)]
    template, samples = read_patch(pyramid, rng.uniform(20, 50, 2), warp.ravel())
    where = warp @ [template.x, template.y, np.ones(256)]
    level = pyramid.pixels[: image.size].reshape(image.shape).astype(float)
    wanted = ndimage.map_coordinates(level, where[::-1], order=1, mode="nearest")
    np.testing.assert_allclose(samples.value, wanted, atol=0.5)


@settings(max_examples=3)
@given(rngs)
def test_the_projection_uses_the_jacobian_of_the_warped_patch(rng):
    """On the pixel grid, a central difference of bilinear samples is exactly the template's gradient."""
    pyramid, (x, y) = plain_pyramid(texture(rng)), (40.0, 30.0)
    identity, residual = np.array([1, 0, x, 0, 1, y]), rng.normal(size=256).astype(np.float32)
    template, _ = read_patch(pyramid, (x, y), identity)
    template.weight[:], found = template.window, np.empty(6)
    gauss_newton._project(template, residual, 0.0, found)

    def weighted_sum(warp):
        return read_patch(pyramid, (x, y), warp)[1].value.astype(float) @ (template.weight * residual)

    assert_jacobian(weighted_sum, identity, found, step=1 / 16, tolerance=1e-3)


@settings(max_examples=3)
@given(rngs)
def test_inlier_weights_fall_with_the_smoothed_misfit(rng):
    warp = 1.0, 0.1, 41.0, 0.0, 1.0, 30.0
    template, samples = read_patch(plain_pyramid(texture(rng)), (40.0, 30.0), warp)
    template.weight[:] = template.window
    sampling.standardise(template)
    found = gauss_newton.Reweighting(*np.zeros((3, 256), np.float32))
    gauss_newton._weigh_by_fit(16, template, samples, found)

    centred = samples.value - template.weight @ samples.value
    misfit = (centred / np.sqrt(template.weight @ centred**2) - template.value) ** 2
    for stride in (1, 16, 2, 32, 3, 48):
        misfit[stride:-stride] = (
            misfit[: -2 * stride] + 2 * misfit[stride:-stride] + misfit[2 * stride :]
        ) / 4
    wanted = 1 / (1 + (2 * misfit / np.average(misfit, weights=template.window)) ** 2)
    np.testing.assert_allclose(found.inlier_weight, wanted, atol=1e-3)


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


def plain_local_warp(offsets0, offsets1):
    """From one match's offsets to its neighbours, the nearest first."""
    lengths0, lengths1 = np.linalg.norm([offsets0, offsets1], axis=2)
    usable = (lengths1 > lengths0 / 8) & (lengths1 < 8 * lengths0)
    offsets0, offsets1, precision = offsets0[usable], offsets1[usable], (2 + 0.24 * lengths1[usable]) ** -2

    def agreement(warp):
        return np.maximum(0, 1 - ((offsets0 @ warp.T - offsets1) ** 2).sum(axis=1) * precision)

    best, most_votes = np.full((2, 2), np.nan), 1.5 if len(offsets0) > 1 else 0
    for ratio in (offsets1 @ [1, 1j] / (offsets0 @ [1, 1j]))[::-1]:
        warp = np.array([[ratio.real, -ratio.imag], [ratio.imag, ratio.real]])
        for _ in range(3):
            if agreement(warp).sum() < 1.001:
                break
            weighted = offsets0 * (agreement(warp) * precision)[:, None]
            warp = (4 * warp + offsets1.T @ weighted) @ np.linalg.inv(4 * np.eye(2) + offsets0.T @ weighted)
        if agreement(warp).sum() > most_votes and np.linalg.det(warp) > 0:
            best, most_votes = warp, agreement(warp).sum()
        if most_votes > 0.7 * len(offsets0):
            break
    return best


@settings(max_examples=5)
@given(rngs, st.integers(2, 20))
def test_local_warps_are_those_of_the_plain_vote(rng, count):
    points0 = rng.uniform(0, 200, (count, 2))
    points1 = points0 @ rng.normal(np.eye(2), 0.2) + rng.normal(0, 4, points0.shape)
    everyone = np.arange(count)
    for m, found in enumerate(ask_neighbours(points0, points1, everyone, everyone).warps[:, :, :2]):
        near = np.argsort(np.linalg.norm(points0 - points0[m], axis=1))[1:13]
        wanted = plain_local_warp(points0[near] - points0[m], points1[near] - points1[m])
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@given(rngs, st.floats(0, 2 * np.pi), st.floats(0.4, 2.5), st.floats(0.7, 1))
def test_local_warps_survive_wrong_neighbours(rng, angle, scale, tilt):
    warp = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, tilt]
    points0 = rng.uniform(0, 600, (200, 2))
    points1 = points0 @ warp.T + rng.normal(0, 1, points0.shape)
    points1[:60] = rng.permutation(points1)[:60]
    errors = np.abs(local_warps(points0, points1)[60:] - warp).max(axis=(1, 2)) / scale
    assert (errors < 0.15).mean() > 0.85
