import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mvref.geometry import two_view

K = np.array([[900.0, 0, 500], [0, 900, 400], [0, 0, 1]])


def essential(rotation, translation):
    return np.cross(np.eye(3), translation) @ rotation


def pixels(points):
    return 900 * points + K[:2, 2]


def views(seed, relief):
    """Exact points on both planes z = 1, a tenth of them displaced, and a pose that is a little off."""
    rng = np.random.default_rng(seed)
    rotation, translation = Rotation.from_rotvec(rng.normal(0, 0.1, 3)), rng.normal([1, 0, 0], 0.2)
    world = np.c_[rng.uniform(-2, 2, (200, 2)), 5 + relief * rng.uniform(-1, 1, 200)]
    seen = rotation.apply(world) + translation
    points0, points1 = world[:, :2] / world[:, 2:], seen[:, :2] / seen[:, 2:]
    points1[:20] += rng.normal(0, 5 / 900, (20, 2))
    off = Rotation.from_rotvec(rng.normal(0, 1e-3, 3)) * rotation
    return points0, points1, off.as_matrix(), translation + rng.normal(0, 5e-3, 3)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), relief=st.sampled_from([0, 1.5]))
def test_epipolar_fits_find_the_truth_among_outliers_and_keep_their_rank(seed, relief):
    points0, points1, rotation, translation = views(seed, relief)
    start = essential(rotation, translation)
    fitted = two_view.refit_essential(start, points0, points1)
    assert 900 * two_view.sampson_errors(fitted, points0, points1)[20:].mean() < 0.02
    values = np.linalg.svd(fitted, compute_uv=False)
    np.testing.assert_allclose(values / values[0], [1, 1, 0], atol=1e-9)

    points0, points1 = pixels(points0), pixels(points1)
    fitted = two_view.refit_fundamental(np.linalg.inv(K).T @ start @ np.linalg.inv(K), points0, points1)
    assert two_view.sampson_errors(fitted, points0, points1)[20:].mean() < 0.02
    assert np.linalg.matrix_rank(K.T @ fitted @ K, rtol=1e-9) == 2


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_a_homography_finds_the_truth_among_outliers(seed):
    points0, points1, rotation, translation = views(seed, relief=0)
    start = K @ (rotation + np.outer(translation, [0, 0, 1 / 5])) @ np.linalg.inv(K)
    fitted = two_view.refit_homography(start, pixels(points0), pixels(points1))
    assert two_view.transfer_errors(fitted, pixels(points0), pixels(points1))[20:].mean() < 0.02


def test_both_points_share_the_sampson_error():
    sideways = essential(np.eye(3), [1, 0, 0])
    errors = two_view.sampson_errors(sideways, np.array([[3.0, 1]]), np.array([[9.0, 3]]))
    np.testing.assert_allclose(errors, np.hypot(1, 1))
