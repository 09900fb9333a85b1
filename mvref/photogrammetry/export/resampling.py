"""Lanczos resampling of colour photos. OpenCV's is many times slower, and its cubic one shifts detail."""

from functools import cache

import cv2
import numpy as np

from mvref import simd
from mvref.compiled import inner_kernel

f32 = np.float32

_TAPS, _PHASES, _CHANNELS = 8, 128, 4
_LANES = _CHANNELS * _TAPS  # bytes of a row that are read at once
_BLOCK = 30_000  # pixels


def padded(photo: np.ndarray, wraps: bool = False) -> np.ndarray:
    """A uint8 photo (H, W, 3 or 4) as `resample` reads it. Its border repeats, unless its sides meet."""
    before, after = _TAPS // 2, _TAPS // 2 + 1
    source = photo if photo.shape[2] == _CHANNELS else cv2.cvtColor(photo, cv2.COLOR_RGB2RGBA)
    source = cv2.copyMakeBorder(source, before, after, before, after, cv2.BORDER_REPLICATE)
    if wraps:
        source[:, :before], source[:, -after:] = source[:, -_TAPS - 1 : -after], source[:, before : _TAPS + 1]
    return source


def resample(source: np.ndarray, lookup: np.ndarray, channels: int) -> np.ndarray:
    """The first 3 or 4 channels of a `padded` photo at the pixels `lookup` (h, w, 2)."""
    height, width = (edge - _TAPS - 1 for edge in source.shape[:2])
    out = np.empty((*lookup.shape[:2], channels), np.uint8)
    for top in range(0, len(out), rows := _BLOCK // out.shape[1] + 1):
        places = np.ascontiguousarray(lookup[top : top + rows], f32).ravel()
        steps, sums = np.empty(len(places), np.int32), np.empty((len(places) // 2, _CHANNELS), f32)
        _resample(source, width, height, places, _weights(), steps, sums)
        pixels = cv2.convertScaleAbs(sums).reshape(-1, out.shape[1], _CHANNELS)
        out[top : top + rows] = pixels if channels == _CHANNELS else cv2.cvtColor(pixels, cv2.COLOR_RGBA2RGB)
    return out


@cache
def _weights() -> np.ndarray:
    """(PHASES, LANES) the taps for each fraction of a pixel, each once for every channel."""
    distances = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    taps = np.sinc(distances) * np.sinc(2 * distances / _TAPS)
    return np.repeat(taps / taps.sum(axis=1, keepdims=True), _CHANNELS, axis=1).astype(f32)


@inner_kernel
def _resample(
    source: np.ndarray,
    width: int,
    height: int,
    places: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Eight rows of eight pixels are blended into one, and that is folded into one pixel.

    There are three short loops, since a processor cannot overlap the iterations of one long one.
    """
    for n in range(len(places)):
        place, last = places[n] + f32(1), f32((height if n & 1 else width) + 1)
        steps[n] = np.int32((min(place, last) if place > 0 else f32(0)) * f32(_PHASES) + f32(0.5))
    stride = source.shape[1] * _CHANNELS
    for n in range(len(sums)):
        x, y = steps[2 * n], steps[2 * n + 1]
        start, blended = y // _PHASES * stride + x // _PHASES * _CHANNELS, simd.zeros(np.float32, _LANES)
        for row in range(_TAPS):
            pixels = simd.load(source, start + row * stride, blended)
            blended = blended + weights[y % _PHASES, row * _CHANNELS] * pixels
        blended = blended * simd.load(weights, x % _PHASES * _LANES, blended)
        simd.store(sums, n * _CHANNELS, simd.folded(simd.folded(simd.folded(blended))))
    for n in range(len(sums)):
        for channel in range(_CHANNELS):
            sums[n, channel] = max(sums[n, channel], f32(0))
