"""Inverse-compositional affine alignment of patches, on one octave of two pyramids.

A warp is a row (a, b, x, c, d, y): the pixel at offset (i, j) from the source point lies at
(a i + b j + x, c i + d j + y) in the target, all in pixels of level 0. The template is read from the
source's own pixel grid, so only the target is interpolated. Brightness and contrast are projected out.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mvref.compiled import inner_kernel
from mvref.patches.pyramid import LEVELS, Pyramid
from mvref.patches.window import GAIN_FLOOR, LEAST_CORRELATION, NOISE_FLOOR, POSITION_PRIOR, Window

f32 = np.float32

# Rows of the scratch array, each with an entry for every pixel of the window in every channel.
_X, _Y, _WEIGHT, _VALUE, _GX, _GY, _SAMPLE, _RIGHT, _DOWN, _BASE, _TRUST = range(11)
_HALF_TRUST = 0.5  # the local misfit that halves a weight, as a share of the mean misfit
_FLAT = 40.0  # a patch whose deviation is below this, in stored units, holds nothing to align


def align_level(
    source: Pyramid, target: Pyramid, points: np.ndarray, warps: np.ndarray, level: int, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """Improve (M, 6) warps. Returns them, and (M, 4) rows of correlation and covariance (xx, xy, yy).

    The correlation is -1 where a patch is flat or outside its image, or the warp went astray.
    """
    warps = np.array(warps, np.float64, order="C")
    quality = np.zeros((len(points), 4))
    size = window.side**2
    scratch = np.zeros((11, source.channels * size), np.float32)
    taps = np.zeros((3, size), np.uint32)
    _align_all(
        source,
        target,
        np.ascontiguousarray(points),
        warps,
        quality,
        level,
        window,
        scratch,
        taps,
        np.zeros((17, 8)),
    )
    return warps, quality


def _define_load_pair(_: Any, pixels: Any, index: Any) -> Any:
    """Two neighbouring uint16 pixels in one unaligned load, the left one in the low half."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(data, [builder.zext(arguments[1], ir.IntType(64))])
        return builder.load(builder.bitcast(address, ir.IntType(32).as_pointer()), align=2)

    return types.uint32(pixels, types.uint32), generate


_load_pair: Any = intrinsic(_define_load_pair)


@inner_kernel
def _read_template(source: Pyramid, level: int, x: float, y: float, window: Window, s: np.ndarray) -> None:
    """The window's offsets from (x, y), its weights, and its values and gradients."""
    start, width, height = source.levels[level, 0], source.levels[level, 1], source.levels[level, 2]
    side = window.side
    left, top = int(np.floor(x)) - side // 2 + 1, int(np.floor(y)) - side // 2 + 1
    first = min(max(1 - left, 0), side)
    count = max(min(width - 1 - left, side) - first, 0)
    across = s[_SAMPLE]
    for i in range(side):
        across[i] = np.exp(-0.5 * ((left + i - x) / window.sigma) ** 2) if first <= i < first + count else 0.0
    for j in range(side):
        inside = 1 <= top + j < height - 1
        down = f32(np.exp(-0.5 * ((top + j - y) / window.sigma) ** 2) if inside else 0.0)
        for channel in range(source.channels):
            at = np.uint64((channel * side + j) * side)
            for i in range(np.uint64(side)):
                s[_X, at + i] = f32(i) + f32(left - x)
                s[_Y, at + i] = f32(top + j - y)
                s[_BASE, at + i] = across[i] * down
            if inside and count:
                at += np.uint64(first)
                p = np.uint64(start + (channel * height + top + j) * width + left + first)
                pixels, one, row = source.pixels, np.uint64(1), np.uint64(width)
                for i in range(np.uint64(count)):
                    s[_VALUE, at + i] = f32(pixels[p + i])
                    s[_GX, at + i] = f32(0.5) * (f32(pixels[p + i + one]) - f32(pixels[p + i - one]))
                    s[_GY, at + i] = f32(0.5) * (f32(pixels[p + i + row]) - f32(pixels[p + i - row]))


@inner_kernel
def _mask_outside(warp: tuple, width: int, height: int, s: np.ndarray) -> None:
    a, b, x, c, d, y = f32(warp[0]), f32(warp[1]), f32(warp[2]), f32(warp[3]), f32(warp[4]), f32(warp[5])
    for n in range(s.shape[1]):
        u, v = a * s[_X, n] + b * s[_Y, n] + x, c * s[_X, n] + d * s[_Y, n] + y
        inside = (u >= f32(0)) & (u <= f32(width - 1)) & (v >= f32(0)) & (v <= f32(height - 1))
        s[_WEIGHT, n] = s[_BASE, n] if inside else f32(0)


@inner_kernel
def _sample(target: Pyramid, level: int, warp: tuple, s: np.ndarray, taps: np.ndarray) -> None:
    """Bilinear samples under the warp. Three loops, so that the two without scattered loads vectorise."""
    start, width, height = target.levels[level, 0], target.levels[level, 1], target.levels[level, 2]
    a, b, x, c, d, y = f32(warp[0]), f32(warp[1]), f32(warp[2]), f32(warp[3]), f32(warp[4]), f32(warp[5])
    size = taps.shape[1]
    for n in range(size):
        u, v = a * s[_X, n] + b * s[_Y, n] + x, c * s[_X, n] + d * s[_Y, n] + y
        column = np.int32(min(max(u, f32(0)), f32(width - 2)))
        row = np.int32(min(max(v, f32(0)), f32(height - 2)))
        s[_RIGHT, n] = min(max(u - f32(column), f32(0)), f32(1))
        s[_DOWN, n] = min(max(v - f32(row), f32(0)), f32(1))
        taps[0, n] = row * np.int32(width) + column
    for channel in range(target.channels):
        upper = target.pixels[start + channel * width * height :]
        lower = upper[width:]
        for n in range(size):
            index = taps[0, n]
            taps[1, n], taps[2, n] = _load_pair(upper, index), _load_pair(lower, index)
        out = s[_SAMPLE, channel * size :]
        for n in range(size):
            above, below = _blend(taps[1, n], s[_RIGHT, n]), _blend(taps[2, n], s[_RIGHT, n])
            out[n] = above + s[_DOWN, n] * (below - above)


@inner_kernel
def _blend(pair: int, share: np.float32) -> np.float32:
    left, right = f32(np.int32(pair & 0xFFFF)), f32(np.int32(pair >> 16))
    return left + share * (right - left)


@inner_kernel
def _standardise(s: np.ndarray) -> float:
    """Make the weights sum to 1, and the template's mean 0 and its variance 1. Returns the mean it had."""
    total = mean = variance = f32(0)
    for n in range(s.shape[1]):
        total += s[_WEIGHT, n]
        mean += s[_WEIGHT, n] * s[_VALUE, n]
    mean /= total
    for n in range(s.shape[1]):
        variance += s[_WEIGHT, n] * (s[_VALUE, n] - mean) * (s[_VALUE, n] - mean)
    deviation = np.sqrt(variance / total)
    if not (total > 4 and deviation > _FLAT):
        return np.nan
    share, gain = f32(1) / total, f32(1) / deviation
    for n in range(s.shape[1]):
        s[_WEIGHT, n] *= share
        s[_VALUE, n] = (s[_VALUE, n] - mean) * gain
        s[_GX, n] *= gain
        s[_GY, n] *= gain
    return float(mean)


@inner_kernel
def _project(s: np.ndarray, row: int, mean: float, out: np.ndarray) -> float:
    """Weighted products of a row less `mean` with the Jacobian's columns, 1, the template; and itself."""
    xx = xy = x1 = yx = yy = y1 = one = value = square = f32(0)
    for n in range(s.shape[1]):
        centred = s[row, n] - f32(mean)
        w = s[_WEIGHT, n] * centred
        gx, gy = w * s[_GX, n], w * s[_GY, n]
        xx, xy, x1 = xx + gx * s[_X, n], xy + gx * s[_Y, n], x1 + gx
        yx, yy, y1 = yx + gy * s[_X, n], yy + gy * s[_Y, n], y1 + gy
        one, value, square = one + w, value + w * s[_VALUE, n], square + w * centred
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = xx, xy, x1, yx, yy, y1, one, value
    return float(square)


@inner_kernel
def _moments(s: np.ndarray, first: int, second: int, out: np.ndarray) -> None:
    """The 3 x 3 block of the Hessian for two gradient rows."""
    xx = xy = yy = x = y = one = f32(0)
    for n in range(s.shape[1]):
        w = s[_WEIGHT, n] * s[first, n] * s[second, n]
        wx, wy = w * s[_X, n], w * s[_Y, n]
        xx, xy, yy = xx + wx * s[_X, n], xy + wx * s[_Y, n], yy + wy * s[_Y, n]
        x, y, one = x + wx, y + wy, one + w
    out[0, 0], out[0, 1], out[0, 2] = xx, xy, x
    out[1, 0], out[1, 1], out[1, 2] = xy, yy, y
    out[2, 0], out[2, 1], out[2, 2] = x, y, one


@inner_kernel
def _hessian(s: np.ndarray, hessian: np.ndarray, flat: np.ndarray, own: np.ndarray) -> None:
    """Its lower triangle, less what a change of brightness (`flat`) or contrast (`own`) explains."""
    _moments(s, _GX, _GX, hessian[:3, :3])
    _moments(s, _GY, _GX, hessian[3:, :3])
    _moments(s, _GY, _GY, hessian[3:, 3:])
    _project(s, _VALUE, 0.0, own)
    _project(s, _VALUE, -1.0, flat)
    for i in range(6):
        flat[i] -= own[i]
        for j in range(i + 1):
            hessian[i, j] -= flat[i] * flat[j] + own[i] * own[j]


@inner_kernel
def _factor(hessian: np.ndarray, shape_prior: float, lower: np.ndarray) -> None:
    """Cholesky's factor of the Hessian plus the prior, with the reciprocals of its diagonal."""
    for i in range(6):
        for j in range(i + 1):
            total = hessian[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if i == j:
                lower[i, i] = 1 / np.sqrt(total + (POSITION_PRIOR if i % 3 == 2 else shape_prior))
            else:
                lower[i, j] = total * lower[j, j]


@inner_kernel
def _solve(lower: np.ndarray, vector: np.ndarray) -> None:
    for i in range(6):
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
        vector[i] *= lower[i, i]
    for i in range(5, -1, -1):
        for k in range(i + 1, 6):
            vector[i] -= lower[k, i] * vector[k]
        vector[i] *= lower[i, i]


@inner_kernel
def _compose_inverse(warp: tuple, step: np.ndarray) -> tuple:
    """The warp after undoing `step`, a small change to the identity."""
    p, q, r, s = 1 + step[0], step[1], step[3], 1 + step[4]
    scale = 1 / (p * s - q * r)
    a, b = (warp[0] * s - warp[1] * r) * scale, (warp[1] * p - warp[0] * q) * scale
    c, d = (warp[3] * s - warp[4] * r) * scale, (warp[4] * p - warp[3] * q) * scale
    return a, b, warp[2] - a * step[2] - b * step[5], c, d, warp[5] - c * step[2] - d * step[5]


@inner_kernel
def _is_sane(warp: tuple) -> bool:
    """False for NaN, a reflection, a collapse or a position far outside any image."""
    area, stretch = (
        warp[0] * warp[4] - warp[1] * warp[3],
        warp[0] ** 2 + warp[1] ** 2 + warp[3] ** 2 + warp[4] ** 2,
    )
    return 1e-3 < area < 1e3 and stretch < 8 * area and abs(warp[2]) + abs(warp[5]) < 1e6


@inner_kernel
def _iterate(
    target: Pyramid,
    level: int,
    warp: tuple,
    window: Window,
    s: np.ndarray,
    taps: np.ndarray,
    small: np.ndarray,
    quality: np.ndarray,
) -> tuple:
    """Gauss-Newton steps from `warp`, which is in pixels of the two levels."""
    hessian, lower, flat, own, step, drift = (
        small[:6],
        small[6:12],
        small[12],
        small[13],
        small[14],
        small[15],
    )
    _mask_outside(warp, target.levels[level, 1], target.levels[level, 2], s)
    mean = _standardise(s)
    if np.isnan(mean):
        return warp
    _hessian(s, hessian, flat, own)
    for i in range(6):
        drift[i] = 0.0
    for _ in range(window.iterations):
        _sample(target, level, warp, s, taps)
        square = _project(s, _SAMPLE, mean, step)
        offset, gain = step[6], step[7]
        deviation = np.sqrt(square - offset * offset)
        mean += offset
        if not (deviation > _FLAT and gain > 0):
            return warp
        correlation = min(gain / deviation, 1.0)
        noise = NOISE_FLOOR + 1 - correlation**2
        prior = window.stiffness * noise
        _factor(hessian, prior, lower)
        for i in range(6):
            step[i] = (step[i] - offset * flat[i] - gain * own[i]) / max(gain, GAIN_FLOOR * deviation)
            step[i] -= 0.0 if i % 3 == 2 else prior * drift[i]
        _solve(lower, step)
        for i in range(6):
            drift[i] += step[i]
        warp = _compose_inverse(warp, step)
        if not _is_sane(warp):
            return warp
        bend = step[0] ** 2 + step[1] ** 2 + step[3] ** 2 + step[4] ** 2
        if step[2] ** 2 + step[5] ** 2 + bend * (window.sigma / 2) ** 2 < window.tolerance**2:
            break
    quality[0] = correlation
    for column in (2, 5):
        for i in range(6):
            step[i] = noise if i == column else 0.0
        _solve(lower, step)
        quality[1 + column // 5], quality[2 + column // 5] = step[2], step[5]
    return warp


@inner_kernel
def _smooth(values: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Weights 1, 2, 1 at a distance of `stride`. Rows run into each other, where the window is faint."""
    size = len(values)
    for n in range(stride):
        out[n], out[size - 1 - n] = values[n], values[size - 1 - n]
    before, middle, after, inner = values, values[stride:], values[2 * stride :], out[stride:]
    for n in range(size - 2 * stride):
        inner[n] = f32(0.25) * (before[n] + after[n]) + f32(0.5) * middle[n]


@inner_kernel
def _weigh_by_fit(side: int, s: np.ndarray) -> None:
    """Trust each pixel by how well its surroundings fit, so that one surface of the window prevails."""
    size = side * side
    mean = square = f32(0)
    for n in range(s.shape[1]):
        mean += s[_WEIGHT, n] * s[_SAMPLE, n]
    for n in range(s.shape[1]):
        square += s[_WEIGHT, n] * (s[_SAMPLE, n] - mean) ** 2
    gain, misfit, spare = f32(1) / np.sqrt(square), s[_RIGHT, :size], s[_DOWN, :size]
    for n in range(size):
        misfit[n] = 0
    for at in range(0, s.shape[1], size):
        sample, value, base = s[_SAMPLE, at:], s[_VALUE, at:], s[_BASE, at:]
        for n in range(size):
            misfit[n] += ((sample[n] - mean) * gain - value[n]) ** 2 if base[n] > 0 else f32(0)
    for reach in (1, 2, 3):
        _smooth(misfit, reach, spare)
        _smooth(spare, reach * side, misfit)
    total = typical = f32(0)
    for n in range(size):
        total += s[_BASE, n]
        typical += s[_BASE, n] * misfit[n]
    scale = total / (typical * f32(_HALF_TRUST) + f32(1e-6))
    for at in range(0, s.shape[1], size):
        trust = s[_TRUST, at:]
        for n in range(size):
            trust[n] = f32(1) / (f32(1) + (misfit[n] * scale) ** 2)


@inner_kernel
def _align_all(
    source: Pyramid,
    target: Pyramid,
    points: np.ndarray,
    warps: np.ndarray,
    quality: np.ndarray,
    level: int,
    window: Window,
    s: np.ndarray,
    taps: np.ndarray,
    small: np.ndarray,
) -> None:
    for m in range(len(points)):
        quality[m, 0] = -1.0
        w = warps[m]
        if not (
            _is_sane((w[0], w[1], w[2], w[3], w[4], w[5])) and abs(points[m, 0]) + abs(points[m, 1]) < 1e6
        ):
            continue
        # The view that shows the patch larger is read from a coarser level, so that both are equally sharp.
        octaves = int(np.floor(0.5 * np.log2(w[0] * w[4] - w[1] * w[3]) + 0.5))
        level0 = min(level + max(-octaves, 0), LEVELS - 1)
        level1 = min(level + max(octaves, 0), LEVELS - 1)
        pixel0, pixel1 = float(1 << level0), float(1 << level1)
        ratio = pixel0 / pixel1
        _read_template(source, level0, points[m, 0] / pixel0, points[m, 1] / pixel0, window, s)
        start = (w[0] * ratio, w[1] * ratio, w[2] / pixel1, w[3] * ratio, w[4] * ratio, w[5] / pixel1)
        end = _iterate(target, level1, start, window, s, taps, small, quality[m])
        if LEAST_CORRELATION < quality[m, 0] < window.reweight_below:
            _weigh_by_fit(window.side, s)
            _read_template(source, level0, points[m, 0] / pixel0, points[m, 1] / pixel0, window, s)
            for n in range(s.shape[1]):
                s[_BASE, n] *= s[_TRUST, n]
            # The quality stays that of the whole window: the pixels that fit best would flatter it.
            spare = small[16]
            spare[0] = -1.0
            better = _iterate(target, level1, end, window, s, taps, small, spare)
            end = better if spare[0] >= 0 else end
        if quality[m, 0] >= 0:
            for i in range(6):
                w[i] = end[i] * pixel1 if i % 3 == 2 else end[i] / ratio
            for i in range(1, 4):
                quality[m, i] *= pixel0 * pixel0
