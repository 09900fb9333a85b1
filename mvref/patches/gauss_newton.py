"""Inverse-compositional affine alignment of patches, on one octave of two pyramids.

The template is read from the source's pixel grid, so only the target is interpolated. Brightness and
contrast are projected out. The six parameters of a step are in the order of a `Warp`, so the Jacobian's
row for the pixel at (x, y), whose gradient is (gx, gy), is (gx x, gx y, gx, gy x, gy y, gy).
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.patches.pyramid import LEVELS, Pyramid
from mvref.patches.sampling import (
    LEAST_DEVIATION,
    Samples,
    Template,
    Warp,
    empty_samples,
    empty_template,
    mask_outside,
    read_template,
    sample_warped,
    standardise,
)
from mvref.patches.window import GAIN_FLOOR, LEAST_CORRELATION, NOISE_FLOOR, POSITION_PRIOR, Window

f32 = np.float32

FAILED = -1.0  # in place of a correlation
_HALF_WEIGHT_MISFIT = 0.5  # the local misfit that halves a pixel's weight, as a share of the mean misfit


class NormalEquations(NamedTuple):
    """With J the Jacobian, W the weights and t the template. Only lower triangles are kept."""

    hessian: np.ndarray  # (6, 6) J'WJ, less what brightness and contrast explain
    cholesky: np.ndarray  # (6, 6) of the Hessian plus the prior, with the reciprocals of its diagonal
    brightness: np.ndarray  # (6,) J'W1
    contrast: np.ndarray  # (6,) J'Wt
    update: np.ndarray  # (6,) the right-hand side, and then the solution
    travelled: np.ndarray  # (6,) the sum of the updates so far


class Reweighting(NamedTuple):
    misfit: np.ndarray  # (side^2,) float32: the squared residuals, summed over channels and smoothed
    half_smoothed: np.ndarray  # the same, between the smoothing's two directions
    inlier_weight: np.ndarray  # (channels * side^2,) float32


def align_level(
    source: Pyramid, target: Pyramid, points: np.ndarray, warps: np.ndarray, level: int, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """Improve (M, 6) warps. Returns them, and (M, 4) rows of correlation and covariance (xx, xy, yy).

    Points, warps and covariances are in pixels of level 0; the covariance is of the position in the source.
    The correlation is -1 where a patch is flat or outside its image, or the warp went astray.
    """
    warps = np.array(warps, np.float64, order="C")
    quality, size = np.zeros((len(points), 4)), window.side**2
    patches = empty_template(window.side, source.channels), empty_samples(window.side, source.channels)
    reweighting = Reweighting(*(np.zeros(count * size, f32) for count in (1, 1, source.channels)))
    scratch = *patches, empty_equations(), reweighting
    _align_patches(source, target, np.ascontiguousarray(points), warps, quality, level, window, *scratch)
    return warps, quality


def empty_equations() -> NormalEquations:
    return NormalEquations(*np.zeros((2, 6, 6)), *np.zeros((4, 6)))


@inner_kernel
def _align_patches(
    source: Pyramid,
    target: Pyramid,
    points: np.ndarray,
    warps: np.ndarray,
    quality: np.ndarray,
    level: int,
    window: Window,
    template: Template,
    samples: Samples,
    equations: NormalEquations,
    reweighting: Reweighting,
) -> None:
    for m in range(len(points)):
        quality[m, 0] = FAILED
        row = warps[m]
        warp = Warp(row[0], row[1], row[2], row[3], row[4], row[5])
        if not (is_plausible(warp) and abs(points[m, 0]) + abs(points[m, 1]) < 1e6):
            continue
        # The view that shows the patch larger is read from a coarser level, so that both are equally sharp.
        octaves = int(np.floor(0.5 * np.log2(warp.a * warp.d - warp.b * warp.c) + 0.5))
        level0 = min(level + max(-octaves, 0), LEVELS - 1)
        level1 = min(level + max(octaves, 0), LEVELS - 1)
        pixel0, pixel1 = float(1 << level0), float(1 << level1)
        warp = _rescaled(warp, pixel0, pixel1)

        for second_pass in range(2):
            read_template(source, level0, points[m, 0] / pixel0, points[m, 1] / pixel0, window, template)
            if second_pass:
                for n in range(len(template.window)):
                    template.window[n] *= reweighting.inlier_weight[n]
            found, correlation = align_patch(target, level1, warp, window, template, samples, equations)
            if correlation == FAILED:
                break
            warp = found
            if second_pass:  # the quality stays that of the whole window; the best pixels would flatter it
                break
            xx, xy, yy = position_covariance(equations, _noise(correlation))
            quality[m, 0], area = correlation, pixel0 * pixel0
            quality[m, 1], quality[m, 2], quality[m, 3] = xx * area, xy * area, yy * area
            if not LEAST_CORRELATION < correlation < window.reweight_below:
                break
            _weigh_by_fit(window.side, template, samples, reweighting)

        if quality[m, 0] != FAILED:
            row[0], row[1], row[2], row[3], row[4], row[5] = _rescaled(warp, 1 / pixel0, 1 / pixel1)


@step
def align_patch(
    target: Pyramid,
    level: int,
    warp: Warp,
    window: Window,
    template: Template,
    samples: Samples,
    equations: NormalEquations,
) -> tuple[Warp, float]:
    """Gauss-Newton steps for a template that has just been read. Returns the warp and the correlation."""
    mask_outside(target, level, warp, template)
    mean = standardise(template)
    if np.isnan(mean):
        return warp, FAILED
    _build_hessian(template, equations)
    update, travelled, correlation = equations.update, equations.travelled, FAILED
    for i in range(6):
        travelled[i] = 0.0
    for _ in range(window.iterations):
        sample_warped(target, level, warp, template, samples)
        offset, gain, square = _project(template, samples.value, mean, update)
        deviation = np.sqrt(square - offset * offset)
        mean += offset
        if not (deviation > LEAST_DEVIATION and gain > 0):
            return warp, FAILED
        correlation = min(gain / deviation, 1.0)
        shape_prior = window.stiffness * _noise(correlation)
        _factorise(equations.hessian, shape_prior, equations.cholesky)
        for i in range(6):
            gradient = update[i] - offset * equations.brightness[i] - gain * equations.contrast[i]
            update[i] = gradient / max(gain, GAIN_FLOOR * deviation)
            update[i] -= 0.0 if _is_position(i) else shape_prior * travelled[i]
        _solve(equations.cholesky, update)
        for i in range(6):
            travelled[i] += update[i]
        warp = _compose_inverse(warp, update)
        if not is_plausible(warp):
            return warp, FAILED
        bend = update[0] ** 2 + update[1] ** 2 + update[3] ** 2 + update[4] ** 2
        if update[2] ** 2 + update[5] ** 2 + bend * (window.sigma / 2) ** 2 < window.tolerance**2:
            break
    return warp, correlation


@step
def position_covariance(equations: NormalEquations, noise: float) -> tuple[float, float, float]:
    """xx, xy and yy of `noise` times the inverse of the Hessian that was last factorised."""
    column = equations.update
    for i in range(6):
        column[i] = noise if i == 2 else 0.0
    _solve(equations.cholesky, column)
    xx = column[2]
    for i in range(6):
        column[i] = noise if i == 5 else 0.0
    _solve(equations.cholesky, column)
    return xx, column[2], column[5]


@step
def is_plausible(warp: Warp) -> bool:
    """False for NaN, a reflection, a collapse or a position far outside any image."""
    area = warp.a * warp.d - warp.b * warp.c
    stretch = warp.a**2 + warp.b**2 + warp.c**2 + warp.d**2
    return 1e-3 < area < 1e3 and stretch < 8 * area and abs(warp.x) + abs(warp.y) < 1e6


@step
def _noise(correlation: float) -> float:
    """The share of a patch's variance that is left in the residuals."""
    return NOISE_FLOOR + 1 - correlation**2


@step
def _is_position(parameter: int) -> bool:
    return parameter % 3 == 2


@step
def _rescaled(warp: Warp, pixel0: float, pixel1: float) -> Warp:
    """The same warp between pixels that are this many times as large, in the source and in the target."""
    ratio = pixel0 / pixel1
    x, y = warp.x / pixel1, warp.y / pixel1
    return Warp(warp.a * ratio, warp.b * ratio, x, warp.c * ratio, warp.d * ratio, y)


@step
def _project(
    template: Template, values: np.ndarray, mean: float, out: np.ndarray
) -> tuple[float, float, float]:
    """For r = values - mean: J'Wr into `out`. Returns 1'Wr, t'Wr and r'Wr."""
    xx = xy = x1 = yx = yy = y1 = offset = gain = square = f32(0)
    for n in range(len(values)):
        centred = values[n] - f32(mean)
        w = template.weight[n] * centred
        gx, gy = w * template.gradient_x[n], w * template.gradient_y[n]
        xx, xy, x1 = xx + gx * template.x[n], xy + gx * template.y[n], x1 + gx
        yx, yy, y1 = yx + gy * template.x[n], yy + gy * template.y[n], y1 + gy
        offset, gain, square = offset + w, gain + w * template.value[n], square + w * centred
    out[0], out[1], out[2], out[3], out[4], out[5] = xx, xy, x1, yx, yy, y1
    return np.float64(offset), np.float64(gain), np.float64(square)


@step
def _hessian_block(template: Template, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """The 3 x 3 block of J'WJ for two components of the gradient."""
    xx = xy = yy = x = y = one = f32(0)
    for n in range(len(first)):
        w = template.weight[n] * first[n] * second[n]
        wx, wy = w * template.x[n], w * template.y[n]
        xx, xy, yy = xx + wx * template.x[n], xy + wx * template.y[n], yy + wy * template.y[n]
        x, y, one = x + wx, y + wy, one + w
    out[0, 0], out[0, 1], out[0, 2] = xx, xy, x
    out[1, 0], out[1, 1], out[1, 2] = xy, yy, y
    out[2, 0], out[2, 1], out[2, 2] = x, y, one


@step
def _build_hessian(template: Template, equations: NormalEquations) -> None:
    hessian, brightness, contrast = equations.hessian, equations.brightness, equations.contrast
    _hessian_block(template, template.gradient_x, template.gradient_x, hessian[:3, :3])
    _hessian_block(template, template.gradient_y, template.gradient_x, hessian[3:, :3])
    _hessian_block(template, template.gradient_y, template.gradient_y, hessian[3:, 3:])
    _project(template, template.value, 0.0, contrast)
    _project(template, template.value, -1.0, brightness)  # J'W(t + 1)
    for i in range(6):
        brightness[i] -= contrast[i]
        for j in range(i + 1):
            hessian[i, j] -= brightness[i] * brightness[j] + contrast[i] * contrast[j]


@step
def _factorise(hessian: np.ndarray, shape_prior: float, cholesky: np.ndarray) -> None:
    for i in range(6):
        for j in range(i + 1):
            total = hessian[i, j]
            for k in range(j):
                total -= cholesky[i, k] * cholesky[j, k]
            if i == j:
                cholesky[i, i] = 1 / np.sqrt(total + (POSITION_PRIOR if _is_position(i) else shape_prior))
            else:
                cholesky[i, j] = total * cholesky[j, j]


@step
def _solve(cholesky: np.ndarray, vector: np.ndarray) -> None:
    """Forward and back substitution, in place."""
    for i in range(6):
        for k in range(i):
            vector[i] -= cholesky[i, k] * vector[k]
        vector[i] *= cholesky[i, i]
    for i in range(5, -1, -1):
        for k in range(i + 1, 6):
            vector[i] -= cholesky[k, i] * vector[k]
        vector[i] *= cholesky[i, i]


@step
def _compose_inverse(warp: Warp, update: np.ndarray) -> Warp:
    """The warp after undoing `update`, a small change to the identity."""
    p, q, r, s = 1 + update[0], update[1], update[3], 1 + update[4]
    scale = 1 / (p * s - q * r)
    a, b = (warp.a * s - warp.b * r) * scale, (warp.b * p - warp.a * q) * scale
    c, d = (warp.c * s - warp.d * r) * scale, (warp.d * p - warp.c * q) * scale
    return Warp(a, b, warp.x - a * update[2] - b * update[5], c, d, warp.y - c * update[2] - d * update[5])


@step
def _weigh_by_fit(side: int, template: Template, samples: Samples, out: Reweighting) -> None:
    """Weigh each pixel by how well its surroundings fit, so that one surface of the window prevails."""
    size, misfit = side * side, out.misfit
    mean = square = f32(0)
    for n in range(len(samples.value)):
        mean += template.weight[n] * samples.value[n]
    for n in range(len(samples.value)):
        square += template.weight[n] * (samples.value[n] - mean) ** 2
    gain = f32(1) / np.sqrt(square)
    for n in range(size):
        misfit[n] = 0
    for channel_start in range(0, len(samples.value), size):
        sample, value = samples.value[channel_start:], template.value[channel_start:]
        for n in range(size):
            misfit[n] += ((sample[n] - mean) * gain - value[n]) ** 2 if template.window[n] > 0 else f32(0)
    for reach in (1, 2, 3):
        _smooth(misfit, reach, out.half_smoothed)
        _smooth(out.half_smoothed, reach * side, misfit)
    total = typical = f32(0)
    for n in range(size):
        total += template.window[n]
        typical += template.window[n] * misfit[n]
    scale = total / (typical * f32(_HALF_WEIGHT_MISFIT) + f32(1e-6))
    for channel_start in range(0, len(samples.value), size):
        inlier_weight = out.inlier_weight[channel_start:]
        for n in range(size):
            inlier_weight[n] = f32(1) / (f32(1) + (misfit[n] * scale) ** 2)


@step
def _smooth(values: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Weights 1, 2, 1 at a distance of `stride`. Rows run into each other, where the window is faint."""
    size = len(values)
    for n in range(stride):
        out[n], out[size - 1 - n] = values[n], values[size - 1 - n]
    before, middle, after, inner = values, values[stride:], values[2 * stride :], out[stride:]
    for n in range(size - 2 * stride):
        inner[n] = f32(0.25) * (before[n] + after[n]) + f32(0.5) * middle[n]
