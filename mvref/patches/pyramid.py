"""Image pyramids, packed so that a compiled kernel can read them."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from mvref.patches.contrast import from_stored
from mvref.resolution import Size, reduce_image, reduced_size

LEVELS = 6
_LEAST_SIDE = 4
_BLUR = 0.6  # of level 0; halving leaves the other levels about this soft


class Pyramid(NamedTuple):
    """An image's octaves. Level 0 has twice the working resolution, or the image's if that is less.

    Pixel (x, y) of level k is centred on pixel (x, y) * 2^k of level 0.
    """

    pixels: np.ndarray  # uint16: every level, each as (channels, height, width)
    levels: np.ndarray  # (LEVELS, 3) int64: where the level starts, its width and its height
    channels: int
    zoom: tuple[float, float]  # pixels of level 0 for each working pixel, in x and y

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes

    def maps(self, level: int = 0) -> np.ndarray:
        """One level's features, as (channels, height, width) float32."""
        start, width, height = self.levels[level]
        stored = self.pixels[start : start + self.channels * height * width]
        return from_stored(stored.reshape(-1, height, width))


def build_pyramid(
    grey: np.ndarray, max_edge: int, channels: int = 1, describe: Callable[..., None] | None = None
) -> Pyramid:
    """The octaves as uint16, with 256 steps to a grey level; or the maps that `describe` fills from each."""
    working = reduced_size((grey.shape[1], grey.shape[0]), max_edge)
    base = reduce_image(grey, 2 * max_edge)
    zoom = base.shape[1] / working[0], base.shape[0] / working[1]
    sizes = np.maximum(-(-np.array(base.shape[::-1]) // 2 ** np.arange(LEVELS)[:, None]), _LEAST_SIDE)
    starts = np.cumsum([0, *sizes.prod(axis=1)])
    pixels = np.empty(starts[-1], np.uint16)  # filled in place, since fresh memory costs page faults
    octaves = list(map(np.reshape, np.split(pixels, starts[1:-1]), sizes[:, ::-1]))
    np.left_shift(base := _padded(base), 8, octaves[0], dtype=np.uint16)
    for finer, coarser in pairwise(octaves):
        coarser[:] = _padded(cv2.pyrDown(finer))
    taps = cv2.getGaussianKernel(3, _BLUR, cv2.CV_32F)
    cv2.sepFilter2D(base, cv2.CV_16U, 256 * taps, taps, octaves[0])
    if describe is not None:
        pixels, starts = np.empty(channels * starts[-1], np.uint16), channels * starts
        for octave, maps in zip(octaves, np.split(pixels, starts[1:-1]), strict=True):
            describe(octave, maps.reshape(channels, *octave.shape))
    return Pyramid(pixels, np.column_stack([starts[:-1], sizes]).astype(np.int64), channels, zoom)


def pyramid_bytes(size: Size, max_edge: int, channels: int) -> int:
    width, height = reduced_size(size, 2 * max_edge)
    return 2 * channels * width * height * 4 // 3


def _padded(octave: np.ndarray) -> np.ndarray:
    if min(octave.shape) >= _LEAST_SIDE:
        return np.ascontiguousarray(octave)
    return np.pad(octave, [(0, max(0, _LEAST_SIDE - side)) for side in octave.shape], mode="edge")
