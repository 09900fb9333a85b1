"""SURF's orientation and its extended descriptor of 128 values, from Haar wavelets on the integral image."""

import numpy as np

BATCH = 1024  # keypoints
# Sample positions around a keypoint, in units of its scale.
_SQUARE = np.stack(np.meshgrid(np.arange(-6.0, 7), np.arange(-6.0, 7)), axis=-1).reshape(-1, 2)
DISC = _SQUARE[np.linalg.norm(_SQUARE, axis=1) <= 6]
WINDOW = np.stack(np.meshgrid(np.arange(20) - 9.5, np.arange(20) - 9.5), axis=-1).reshape(-1, 2)
SECTORS = np.exp(1j * np.radians(np.arange(0, 360, 5)))  # the middles of the 60 degree sectors


def describe(integral: np.ndarray, points: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles (N,) in radians from x towards y, and descriptors (N, 128)."""
    angles, descriptors = np.empty(len(points)), np.empty((len(points), 128))
    for start in range(0, len(points), BATCH):
        batch = slice(start, start + BATCH)
        centres, scale = points[batch] @ [[1], [1j]], scales[batch, None]  # x + iy
        angles[batch] = _orientations(integral, centres, scale)
        descriptors[batch] = _descriptors(integral, centres, scale, np.exp(1j * angles[batch, None]))
    return angles, descriptors


def _orientations(integral: np.ndarray, centres: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The direction of the longest sum of the responses within a sector."""
    responses = _haar(integral, centres + scale * (DISC @ [1, 1j]), 2 * scale) * _gaussian(DISC, 2.5)
    directions = np.exp(1j * np.angle(responses))
    inside = (directions[:, None] * SECTORS.conj()[:, None]).real > np.cos(np.radians(30))
    sums = np.einsum("nsk,nk->ns", inside, responses)
    return np.angle(sums[np.arange(len(sums)), np.abs(sums).argmax(axis=1)])


def _descriptors(
    integral: np.ndarray, centres: np.ndarray, scale: np.ndarray, turn: np.ndarray
) -> np.ndarray:
    """In 4 x 4 cells, the sums of each component and of its magnitude, apart by the other's sign."""
    responses = (
        _haar(integral, centres + scale * turn * (WINDOW @ [1, 1j]), scale) / turn * _gaussian(WINDOW, 3.3)
    )
    dx, dy = responses.real, responses.imag
    parts = [
        v * side for d, other in ((dx, dy), (dy, dx)) for side in (other < 0, other >= 0) for v in (d, abs(d))
    ]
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
