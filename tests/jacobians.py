"""The one check of a derivative: against central differences."""

import numpy as np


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
