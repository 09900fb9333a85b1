"""SURF's detector: maxima of the determinant of a Hessian made of box filters."""

import numpy as np
from scipy.ndimage import maximum_filter

OCTAVES = 4
SIZES = np.array([9, 15, 21, 27, 33])  # of the first octave's filters; each later octave doubles them
SCALE = 1.2 / 9  # of the Gaussian that a filter stands for, over the filter's size
# The boxes of the 9 x 9 filters: left, top, right, bottom, and the weight of the box's mean.
XX = [(0, 2, 3, 7, 1), (3, 2, 6, 7, -2), (6, 2, 9, 7, 1)]
YY = [(top, left, bottom, right, weight) for left, top, right, bottom, weight in XX]
XY = [(1, 1, 4, 4, 1), (5, 1, 8, 4, -1), (1, 5, 4, 8, -1), (5, 5, 8, 8, 1)]


def detect(integral: np.ndarray, threshold: float) -> np.ndarray:
    """Rows of x, y, scale and response."""
    found = []
    for step in (2**octave for octave in range(OCTAVES)):
        responses = np.stack([_determinant(integral, size * step, step) for size in SIZES])
        # Where a filter leaves the image its response is infinite, so that nothing next to it is a peak.
        peaks = (responses == maximum_filter(responses, 3)) & (responses > threshold) & np.isfinite(responses)
        cells = np.argwhere(peaks[1:-1]) + np.array([1, 0, 0])
        offsets = _peak_offsets(responses, cells)
        kept = (np.abs(offsets) <= 1).all(axis=1)
        layer, y, x = (cells + offsets)[kept].T
        middle = 0.0 if step == 1 else -0.5  # a filter of even size is centred between pixels
        scales = SCALE * step * np.interp(layer, np.arange(len(SIZES)), SIZES)
        found.append(
            np.column_stack([x * step + middle, y * step + middle, scales, responses[*cells[kept].T]])
        )
    return np.concatenate(found)


def _determinant(integral: np.ndarray, size: int, step: int) -> np.ndarray:
    """The response at every `step`-th pixel."""
    starts = [np.arange(0, length - 1, step) - size // 2 for length in integral.shape]
    fits = [
        (start >= 0) & (start + size < length) for start, length in zip(starts, integral.shape, strict=True)
    ]
    responses = np.full([len(start) for start in starts], np.inf, np.float32)
    if not all(fit.any() for fit in fits):
        return responses
    (y0, y1), (x0, x1) = (start[fit][[0, -1]] for start, fit in zip(starts, fits, strict=True))

    def corner(x: int, y: int) -> np.ndarray:
        return integral[y0 + y : y1 + y + 1 : step, x0 + x : x1 + x + 1 : step]

    def box(left: int, top: int, right: int, bottom: int) -> np.ndarray:
        total = corner(right, bottom) - corner(left, bottom) - corner(right, top) + corner(left, top)
        return total / ((right - left) * (bottom - top))

    dxx, dyy, dxy = (
        sum(weight * box(*(round(edge * size / 9) for edge in edges)) for *edges, weight in boxes)
        for boxes in (XX, YY, XY)
    )
    responses[np.ix_(*fits)] = dxx * dyy - (0.9 * dxy) ** 2
    return responses


def _peak_offsets(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(N, 3) from each cell to the top of the quadratic through its neighbours."""

    def at(shift: np.ndarray) -> np.ndarray:
        return values[*(cells + shift).T].astype(np.float64)

    axes = np.eye(3, dtype=int)
    gradient = np.array([(at(a) - at(-a)) / 2 for a in axes])
    hessian = np.array(
        [
            at(a) - 2 * at(a - a) + at(-a) if a @ b else (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4
            for a in axes
            for b in axes
        ]
    )
    return -np.einsum("nij,jn->ni", np.linalg.pinv(hessian.T.reshape(-1, 3, 3)), gradient)
