"""Image pyramids, packed so that a compiled kernel can read them."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from mvref.resolution import reduce_image, reduced_size

LEVELS = 6
_LEAST_SIDE = 4


class Pyramid(NamedTuple):
    """Pixel (x, y) of level k is centred on pixel (x, y) * 2^k of level 0."""

    pixels: np.ndarray  # uint16: every level, each as (channels, height, width)
    levels: np.ndarray  # (LEVELS, 3) int64: where the level starts, its width and its height
    channels: int
    zoom: tuple[float, float]  # pixels of level 0 for each working pixel, in x and y

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes


def grey_levels(
    image: np.ndarray, max_edge: int, blur: float = 0.6
) -> tuple[list[np.ndarray], tuple[float, float]]:
    """uint16 octaves of a grey image, from twice the working resolution where it has that; and the zoom."""
    working = reduced_size((image.shape[1], image.shape[0]), max_edge)
    base = reduce_image(image, 2 * max_edge)
    zoom = base.shape[1] / working[0], base.shape[0] / working[1]
    base = np.left_shift(base, 8, dtype=np.uint16)
    levels = [cv2.GaussianBlur(_padded(base), (3, 3), blur)]
    for _ in range(1, LEVELS):
        base = _padded(cv2.pyrDown(base))
        levels.append(base)
    return levels, zoom


def pack(levels: Sequence[np.ndarray], zoom: tuple[float, float]) -> Pyramid:
    """Each level is uint16, (height, width) or (channels, height, width)."""
    starts = np.cumsum([0, *(level.size for level in levels[:-1])])
    table = [(start, level.shape[-1], level.shape[-2]) for start, level in zip(starts, levels, strict=True)]
    channels = len(levels[0]) if levels[0].ndim == 3 else 1
    return Pyramid(
        np.concatenate([level.ravel() for level in levels]), np.array(table, np.int64), channels, zoom
    )


def _padded(level: np.ndarray) -> np.ndarray:
    if min(level.shape) >= _LEAST_SIDE:
        return level
    return np.pad(level, [(0, max(0, _LEAST_SIDE - side)) for side in level.shape], mode="edge")
