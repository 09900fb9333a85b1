"""The one check of a derivative: against central differences."""

from dataclasses import replace

import numpy as np

from mvref.photogrammetry.adjustment.adjust import ReducedSystem, linearise, prior_jacobian, residuals
from mvref.threads import Threads


def numerical_jacobian(function, x, step=1e-4):
    """Of shape (*function(x).shape, *x.shape)."""
    x = np.asarray(x, float)
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [np.subtract(function(x + nudge), function(x - nudge)) / (2 * step) for nudge in nudges]
    return np.stack(slopes, axis=-1).reshape(np.shape(slopes[0]) + x.shape)


def assert_jacobian(function, x, jacobian, step=1e-4, tolerance=1e-4):
    """`tolerance` is relative to the largest entry, or absolute if all entries are below 1."""
    wanted = numerical_jacobian(function, x, step)
    np.testing.assert_allclose(jacobian, wanted, rtol=0, atol=tolerance * max(1, np.abs(wanted).max()))


def problem_residuals(cameras, tracks, problem):
    """Those of the observations, and then those of each prior."""
    return np.concatenate([residuals(cameras, tracks).ravel(), problem.prior_residuals(cameras)])


def problem_jacobian(cameras, tracks, problem):
    """What the solver takes for their Jacobian, by every block and then the points; and how it steps."""
    system, rows = ReducedSystem(cameras, tracks, problem.blocks, Threads()), np.arange(len(tracks.pixels))
    linear, size = linearise(cameras, tracks, 1e9, problem.blocks), system.starts[-1]
    by_block, by_point = np.zeros((len(rows), size + 1, 2)), np.zeros((len(rows), 2, len(tracks), 3))
    by_block[rows[:, None], system.columns[tracks.image_of]] = linear.by_image.swapaxes(1, 2)
    by_point[rows, :, tracks.point_of] = linear.by_point
    parts = [[by_block[:, :size].swapaxes(1, 2).reshape(-1, size), by_point.reshape(2 * len(rows), -1)]]
    priors = prior_jacobian(cameras, problem).toarray()
    parts.append([priors, np.zeros((len(priors), tracks.points.size))])

    def stepped(step):
        points = tracks.points + step[size:].reshape(-1, 3)
        return problem.stepped(cameras, step[:size]), replace(tracks, points=points)

    return np.block(parts), stepped


def assert_problem_jacobian(cameras, tracks, problem, tolerance=1e-4):
    """Checks every block and prior of an adjustment, each column to its own scale."""
    jacobian, stepped = problem_jacobian(cameras, tracks, problem)
    scales = np.maximum(np.abs(jacobian).max(axis=0), 1e-3)
    assert_jacobian(
        lambda step: problem_residuals(*stepped(step / scales), problem),
        0 * scales,
        jacobian / scales,
        step=1e-3,
        tolerance=tolerance,
    )
