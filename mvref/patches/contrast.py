"""Local contrast normalisation.

It removes shading, and stops one strong edge from outvoting the faint texture around it. That edge is
often an occlusion boundary, or says nothing about the position along itself.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step

f32 = np.float32

# Normalised values are stored as uint16: ZERO + UNIT * value.
ZERO = 32768.0
UNIT = 4096.0


class Contrast(NamedTuple):
    """(image - mean) / sqrt(mean of its square + floor^2), with Gaussian means and repeated borders."""

    sigma: float  # pixels
    floor: float  # grey levels, out of 255

    def taps(self) -> np.ndarray:
        radius = round(2.4 * self.sigma)
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / self.sigma) ** 2)
        return (taps / taps.sum()).astype(np.float32)


CONTRAST = Contrast(sigma=2.5, floor=2.0)  # of the pyramids that keypoints are aligned on


class Rows(NamedTuple):
    """The rows that one blur spans. In the three rings, row y is kept at y modulo their length."""

    values: np.ndarray  # (taps, width)
    details: np.ndarray  # (taps, width): the values less their local mean
    squares: np.ndarray  # (taps, width): of the details
    padded: np.ndarray  # (width + taps,): a row blurred downwards, with its ends repeated
    mean: np.ndarray  # (width,): that row blurred across too


def to_stored(values: np.ndarray) -> np.ndarray:
    return np.clip(values * UNIT + (ZERO + 0.5), 0, 65535).astype(np.uint16)


def from_stored(stored: np.ndarray) -> np.ndarray:
    return (stored - f32(ZERO)) / f32(UNIT)


def normalise(image: np.ndarray, contrast: Contrast, out: np.ndarray) -> None:
    """Normalise from uint16 with 256 steps to a grey level, into uint16 `out` of the same shape."""
    taps, width = contrast.taps(), image.shape[1]
    values, details, squares = np.empty((3, len(taps), width), f32)
    rows = Rows(values, details, squares, np.empty(width + len(taps), f32), np.empty(width, f32))
    _normalise(image, taps, f32((256 * contrast.floor) ** 2), out, rows)


@step
def _blur_row(
    ring: np.ndarray, y: int, height: int, taps: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """Row y of the blurred image, whose nearby rows are in `ring` at their number modulo its length."""
    radius, width = len(taps) // 2, ring.shape[1]
    middle, row = padded[radius : radius + width], ring[y % len(taps)]
    for x in range(width):
        middle[x] = taps[radius] * row[x]
    for k in range(1, radius + 1):
        above, below = ring[max(y - k, 0) % len(taps)], ring[min(y + k, height - 1) % len(taps)]
        _add_pair(middle, taps[radius + k], above, below)
    for k in range(radius):
        padded[k], padded[radius + width + k] = middle[0], middle[width - 1]
    for x in range(width):
        out[x] = taps[radius] * middle[x]
    for k in range(1, radius + 1):
        _add_pair(out, taps[radius + k], padded[radius - k :], padded[radius + k :])


@step
def _add_pair(total: np.ndarray, tap: np.float32, first: np.ndarray, second: np.ndarray) -> None:
    for x in range(len(total)):
        total[x] += tap * (first[x] + second[x])


@inner_kernel
def _normalise(image: np.ndarray, taps: np.ndarray, floor: np.float32, out: np.ndarray, rows: Rows) -> None:
    """One pass down the image, each step a blur's radius behind the last, so that it all stays in cache."""
    (height, width), radius, size = image.shape, len(taps) // 2, len(taps)
    values, details, squares, padded, mean = rows
    for ahead in range(height + 2 * radius):
        if ahead < height:
            for x in range(width):
                values[ahead % size, x] = image[ahead, x]
        y = ahead - radius
        if 0 <= y < height:
            _blur_row(values, y, height, taps, padded, mean)
            value, detail, square = values[y % size], details[y % size], squares[y % size]
            for x in range(width):
                detail[x] = value[x] - mean[x]
                square[x] = detail[x] * detail[x]
        y -= radius
        if y >= 0:
            _blur_row(squares, y, height, taps, padded, mean)
            detail, row = details[y % size], out[y]
            for x in range(width):
                stored = f32(ZERO + 0.5) + f32(UNIT) * detail[x] / np.sqrt(mean[x] + floor)
                row[x] = np.int32(min(max(stored, f32(0)), f32(65535)))
