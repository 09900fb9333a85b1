"""SURF (Bay et al., ECCV 2006): box filters for the Hessian, and Haar wavelets for 128 descriptor values.

No OpenCV wheel has SURF. mahotas's moves a keypoint away from its sub-pixel peak, which would make the raw
baseline worse than SURF is.
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.ndimage import maximum_filter

from mvref.features.base import Feature, Features
from mvref.io.scene import similarity_shapes

OCTAVES = 4
SIZES = np.array([9, 15, 21, 27, 33])  # of the first octave's filters; each later octave doubles them
SCALE = 1.2 / 9  # of the Gaussian that a filter stands for, over the filter's size
# The boxes of the 9 x 9 filters: left, top, right, bottom, and the weight of the box's mean.
XX = [(0, 2, 3, 7, 1), (3, 2, 6, 7, -2), (6, 2, 9, 7, 1)]
YY = [(top, left, bottom, right, weight) for left, top, right, bottom, weight in XX]
XY = [(1, 1, 4, 4, 1), (5, 1, 8, 4, -1), (1, 5, 4, 8, -1), (5, 5, 8, 8, 1)]
BATCH = 1024  # keypoints
# Sample positions around a keypoint, in units of its scale.
_SQUARE = np.stack(np.meshgrid(np.arange(-6.0, 7), np.arange(-6.0, 7)), axis=-1).reshape(-1, 2)
DISC = _SQUARE[np.linalg.norm(_SQUARE, axis=1) <= 6]
WINDOW = np.stack(np.meshgrid(np.arange(20) - 9.5, np.arange(20) - 9.5), axis=-1).reshape(-1, 2)
SECTORS = np.exp(1j * np.radians(np.arange(0, 360, 5)))  # the middles of the 60 degree sectors


@dataclass(kw_only=True)
class Surf(Feature):
    hessian_threshold: float

    def detect(self, image: np.ndarray) -> Features:
        integral = cv2.integral(image, sdepth=cv2.CV_64F)
        rows = _peaks(integral, self.hessian_threshold)
        angles, descriptors = np.empty(len(rows)), np.empty((len(rows), 128))
        for batch in (slice(start, start + BATCH) for start in range(0, len(rows), BATCH)):
            centres, scale = rows[batch, :2] @ [[1], [1j]], rows[batch, 2:3]  # x + iy
            angles[batch] = _orientations(integral, centres, scale)
            descriptors[batch] = _descriptors(integral, centres, scale, np.exp(1j * angles[batch, None]))
        return Features(rows[:, :2], descriptors, rows[:, 3], similarity_shapes(rows[:, 2], angles))


def _peaks(integral: np.ndarray, threshold: float) -> np.ndarray:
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


def _orientations(integral: np.ndarray, centres: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The direction of the longest sum of the responses within a sector."""
    responses = _haar(integral, centres + scale * (DISC @ [1, 1j]), 2 * scale) * _gaussian(DISC, 2.5)
    directions = np.exp(1j * np.angle(responses))
    inside = (directions[:, None] * SECTORS.conj()[:, None]).real > np.cos(np.radians(30))
    sums = np.einsum("nsk,nk->ns", inside, responses)
    return np.angle(sums[np.arange(len(sums)), np.abs(sums).argmax(axis=1)])


def _descriptors(
    integral: np.ndarray, centres: np.ndarray, scale: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """In 4 x 4 cells, the sums of each component and of its magnitude, apart by the other's sign."""
    positions = centres + scale * axis * (WINDOW @ [1, 1j])
    responses = _haar(integral, positions, scale) / axis * _gaussian(WINDOW, 3.3)
    orders = (responses.real, responses.imag), (responses.imag, responses.real)
    parts = [v * side for d, other in orders for side in (other < 0, other >= 0) for v in (d, abs(d))]
    return np.stack(parts, axis=-1).reshape(-1, 4, 5, 4, 5, 8).sum(axis=(2, 4)).reshape(-1, 128)


def _haar(integral: np.ndarray, positions: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """dx + i dy of wavelets about the pixel corner nearest to each position; 0 where they leave the image."""
    r = np.maximum(np.rint(radius), 1).astype(int)
    x, y = (np.floor(part + 1).astype(int) for part in (positions.real, positions.imag))
    inside = (x >= r) & (y >= r) & (x + r < integral.shape[1]) & (y + r < integral.shape[0])
    x, y, r = x * inside, y * inside, r * inside
    s = np.array([[integral[y + i * r, x + j * r] for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    columns, rows = s[2] - s[0], s[:, 2] - s[:, 0]
    return (columns[0] - 2 * columns[1] + columns[2]) + 1j * (rows[0] - 2 * rows[1] + rows[2])


def _gaussian(samples: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-(samples**2).sum(axis=1) / (2 * sigma**2))
