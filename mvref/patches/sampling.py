"""Reading patches out of a pyramid. These are steps for kernels to call; lengths are in one level's pixels.

A patch is a square of `side` pixels, stored flat: channel by channel, and row by row.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import step
from mvref.patches.pyramid import Pyramid
from mvref.patches.window import Window
from mvref.simd import load_pair

f32 = np.float32

LEAST_DEVIATION = 40.0  # in stored units; a flatter patch holds nothing to align


class Warp(NamedTuple):
    """The pixel at offset (i, j) from the source point lies at (a i + b j + x, c i + d j + y)."""

    a: float
    b: float
    x: float
    c: float
    d: float
    y: float


class Template(NamedTuple):
    """A patch of the source, on the source's pixel grid. Each array is (channels * side^2,) float32."""

    x: np.ndarray  # each pixel's offset from the point
    y: np.ndarray
    window: np.ndarray  # Gaussian; zero outside the source
    weight: np.ndarray  # the window, less what falls outside the target
    value: np.ndarray
    gradient_x: np.ndarray
    gradient_y: np.ndarray


class Samples(NamedTuple):
    """The target's values under a warp, and what the bilinear interpolation keeps for each position."""

    value: np.ndarray  # (channels * side^2,) float32
    right: np.ndarray  # (side^2,) float32: how far the position lies from its top left pixel
    down: np.ndarray
    top_left: np.ndarray  # (side^2,) uint32: that pixel's index
    upper_pair: np.ndarray  # (side^2,) uint32: that pixel and its right neighbour, packed
    lower_pair: np.ndarray


def empty_template(side: int, channels: int) -> Template:
    return Template(*np.zeros((len(Template._fields), channels * side**2), f32))


def empty_samples(side: int, channels: int) -> Samples:
    size = side**2
    return Samples(np.zeros(channels * size, f32), *np.zeros((2, size), f32), *np.zeros((3, size), np.uint32))


@step
def read_template(source: Pyramid, level: int, x: float, y: float, window: Window, out: Template) -> None:
    """Everything but `weight`, for the window about (x, y). Pixels with no gradient get a window of zero."""
    start, width, height = source.levels[level, 0], source.levels[level, 1], source.levels[level, 2]
    side = window.side
    left, top = int(np.floor(x)) - side // 2 + 1, int(np.floor(y)) - side // 2 + 1
    first = min(max(1 - left, 0), side)
    count = max(min(width - 1 - left, side) - first, 0)
    across = out.weight  # free until `mask_outside` fills it
    for i in range(side):
        across[i] = np.exp(-0.5 * ((left + i - x) / window.sigma) ** 2) if first <= i < first + count else 0.0
    # Unsigned indices spare numba its test for negative ones, which would keep the loops from vectorising.
    for j in range(side):
        inside = 1 <= top + j < height - 1
        down = f32(np.exp(-0.5 * ((top + j - y) / window.sigma) ** 2) if inside else 0.0)
        for channel in range(source.channels):
            at = np.uint64((channel * side + j) * side)
            for i in range(np.uint64(side)):
                out.x[at + i] = f32(i) + f32(left - x)
                out.y[at + i] = f32(top + j - y)
                out.window[at + i] = across[i] * down
            if inside and count:
                at += np.uint64(first)
                p = np.uint64(start + (channel * height + top + j) * width + left + first)
                pixels, one, row = source.pixels, np.uint64(1), np.uint64(width)
                for i in range(np.uint64(count)):
                    out.value[at + i] = f32(pixels[p + i])
                    out.gradient_x[at + i] = f32(0.5) * (f32(pixels[p + i + one]) - f32(pixels[p + i - one]))
                    out.gradient_y[at + i] = f32(0.5) * (f32(pixels[p + i + row]) - f32(pixels[p + i - row]))


@step
def mask_outside(target: Pyramid, level: int, warp: Warp, template: Template) -> None:
    """Set the template's weights to its window, and to zero where the warp leaves the target."""
    width, height = target.levels[level, 1], target.levels[level, 2]
    a, b, x, c, d, y = f32(warp.a), f32(warp.b), f32(warp.x), f32(warp.c), f32(warp.d), f32(warp.y)
    for n in range(len(template.x)):
        u, v = a * template.x[n] + b * template.y[n] + x, c * template.x[n] + d * template.y[n] + y
        inside = (u >= f32(0)) & (u <= f32(width - 1)) & (v >= f32(0)) & (v <= f32(height - 1))
        template.weight[n] = template.window[n] if inside else f32(0)


@step
def standardise(template: Template) -> float:
    """Make the weights sum to 1, the mean 0 and the variance 1. Returns the mean it had, or NaN if flat."""
    weight, value = template.weight, template.value
    total = mean = variance = f32(0)
    for n in range(len(weight)):
        total += weight[n]
        mean += weight[n] * value[n]
    mean /= total
    for n in range(len(weight)):
        variance += weight[n] * (value[n] - mean) * (value[n] - mean)
    deviation = np.sqrt(variance / total)
    if not (total > 4 and deviation > LEAST_DEVIATION):
        return np.nan
    share, gain = f32(1) / total, f32(1) / deviation
    for n in range(len(weight)):
        weight[n] *= share
        value[n] = (value[n] - mean) * gain
        template.gradient_x[n] *= gain
        template.gradient_y[n] *= gain
    return float(mean)


@step
def sample_warped(target: Pyramid, level: int, warp: Warp, template: Template, out: Samples) -> None:
    """Bilinear samples at the template's warped pixels, with the border repeated.

    There are three loops so that the two without scattered loads vectorise.
    """
    start, width, height = target.levels[level, 0], target.levels[level, 1], target.levels[level, 2]
    a, b, x, c, d, y = f32(warp.a), f32(warp.b), f32(warp.x), f32(warp.c), f32(warp.d), f32(warp.y)
    size = len(out.top_left)
    for n in range(size):
        u, v = a * template.x[n] + b * template.y[n] + x, c * template.x[n] + d * template.y[n] + y
        column = np.int32(min(max(u, f32(0)), f32(width - 2)))
        row = np.int32(min(max(v, f32(0)), f32(height - 2)))
        out.right[n] = min(max(u - f32(column), f32(0)), f32(1))
        out.down[n] = min(max(v - f32(row), f32(0)), f32(1))
        out.top_left[n] = row * np.int32(width) + column
    for channel in range(target.channels):
        upper = target.pixels[start + channel * width * height :]
        lower = upper[width:]
        for n in range(size):
            index = out.top_left[n]
            out.upper_pair[n], out.lower_pair[n] = load_pair(upper, index), load_pair(lower, index)
        value = out.value[channel * size :]
        for n in range(size):
            above, below = blend(out.upper_pair[n], out.right[n]), blend(out.lower_pair[n], out.right[n])
            value[n] = above + out.down[n] * (below - above)


@step
def blend(pair: int, share: np.float32) -> np.float32:
    """Between the two pixels of `load_pair`."""
    left, right = f32(np.int32(pair & 0xFFFF)), f32(np.int32(pair >> 16))
    return left + share * (right - left)
