"""Compiled comparison of surface patches between photos.

A patch is a square of SIDE x SIDE samples in its own photo. The sample at offset (x, y) from its centre
lies `depth` behind the plane that faces the camera there, where one unit of depth is as long as one
sample is wide. In another photo it lies at

    centre + (by_x x + by_y y + by_depth depth) / (1 + perspective . (x, y, depth))

which is exact for pinhole cameras, and holds about the centre for others.
Patches are warped first and have their contrast normalised second, so that both photos go through the same
filter on the surface.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.patches.pyramid import Pyramid
from mvref.patches.sampling import blend
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.simd import load_pair, prefetch

f32 = np.float32

SIDE = 16
AREA = SIDE * SIDE
_REACH = SIDE // 2 + 2  # pixels from its centre, within which most of a patch usually lies
_RADIUS = 3  # of the blur
_MARGIN = _RADIUS * SIDE  # zeros on both sides of a patch that is to be blurred
LAST_STEP = 0.03  # samples
HOPELESS = 0.2  # a correlation
_SWEEP_SAMPLES = AREA // 4
CONTRAST_FLOOR = 256.0  # one grey level, in stored units
NOISE_FLOOR = 0.01  # added to the unexplained share of a patch's variance


class Layout(NamedTuple):
    """What all patches share. Arrays have an entry for each sample, row by row."""

    x: np.ndarray
    y: np.ndarray
    window: np.ndarray  # weights that sum to 1
    across: np.ndarray  # (7, AREA) the blur's taps along a row, cut off at the patch's edge
    down: np.ndarray  # and along a column
    outlier_misfit: float  # the local misfit that halves a sample's weight, as a multiple of the patch's mean


class Templates(NamedTuple):
    """(N, AREA) float32 patches from their own photo, with a weighted mean square of 1."""

    values: np.ndarray
    gradient_x: np.ndarray
    gradient_y: np.ndarray


class Warps(NamedTuple):
    """One row for each observation of a patch in a photo. Lengths are in pixels of that photo's level 0."""

    patch: np.ndarray  # (M,)
    level: np.ndarray  # (M,) of the pyramid to read
    centre: np.ndarray  # (M, 2)
    by_sample: np.ndarray  # (M, 2, 3): by x, y and depth
    perspective: np.ndarray  # (M, 3)
    period: np.ndarray  # (M,) the width of a 360-degree photo, after which x repeats; else 0


class Fits(NamedTuple):
    """How each observation fits."""

    shift: np.ndarray  # (M, 2) added to the warp's centre
    correlation: np.ndarray  # (M,) -1 for a failure
    information: np.ndarray  # (M, 3) xx, xy and yy of the inverse covariance of the shift, in samples


class DepthEquations(NamedTuple):
    """(N, AREA) float32 sums over the photos: a sample's step in depth is `right_side / weight`."""

    weight: np.ndarray
    right_side: np.ndarray


class Scratch(NamedTuple):
    """One thread's room for one patch."""

    right: np.ndarray
    below: np.ndarray
    top_left: np.ndarray
    pairs: np.ndarray
    padded: np.ndarray
    half_blurred: np.ndarray
    blurred: np.ndarray
    patch: np.ndarray
    weights: np.ndarray

    @classmethod
    def new(cls) -> "Scratch":
        right, below, blurred, patch, weights = np.zeros((5, AREA), f32)
        padded, half_blurred = np.zeros((2, AREA + 2 * _MARGIN), f32)
        indices = np.zeros((3, AREA), np.uint32)
        return cls(right, below, indices[0], indices[1:], padded, half_blurred, blurred, patch, weights)


@cache
def layout_of(settings: PatchSettings) -> Layout:
    y, x = (np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2).astype(f32)
    window = np.exp(-(x**2 + y**2) / (2 * settings.window_sigma**2))
    reach = np.arange(-_RADIUS, _RADIUS + 1)[:, None]
    bell = np.exp(-0.5 * (reach / settings.contrast_sigma) ** 2)
    taps = [bell * (np.abs(at + reach) < SIDE / 2) for at in (x, y)]
    across, down = ((tap / tap.sum(axis=0)).astype(f32) for tap in taps)
    return Layout(x, y, window / window.sum(), across, down, settings.outlier_misfit)


@step
def _sample(
    photo: Pyramid,
    warps: Warps,
    row: int,
    shift_x: float,
    shift_y: float,
    x: np.ndarray,
    y: np.ndarray,
    depths: np.ndarray,
    scratch: Scratch,
) -> bool:
    """Bilinear samples into `scratch.patch`. False if one of them is outside the photo."""
    level, by, perspective = warps.level[row], warps.by_sample[row], warps.perspective[row]
    start, width, height = photo.levels[level, 0], photo.levels[level, 1], photo.levels[level, 2]
    zoom = 1.0 / (1 << level)
    u0, v0 = f32((warps.centre[row, 0] + shift_x) * zoom), f32((warps.centre[row, 1] + shift_y) * zoom)
    ux, uy, ud = f32(by[0, 0] * zoom), f32(by[0, 1] * zoom), f32(by[0, 2] * zoom)
    vx, vy, vd = f32(by[1, 0] * zoom), f32(by[1, 1] * zoom), f32(by[1, 2] * zoom)
    wx, wy, wd = f32(perspective[0]), f32(perspective[1]), f32(perspective[2])
    right, below, index, out = scratch.right, scratch.below, scratch.top_left, scratch.patch
    period, outside = f32(warps.period[row] * zoom), np.int32(0)
    frequency, last = (f32(1) / period, f32(width - 1.001)) if period else (f32(0), f32(width))
    for n in range(len(x)):
        scale = f32(1) / (f32(1) + wx * x[n] + wy * y[n] + wd * depths[n])
        u = u0 + (ux * x[n] + uy * y[n] + ud * depths[n]) * scale
        v = v0 + (vx * x[n] + vy * y[n] + vd * depths[n]) * scale
        u = min(u - period * np.floor(u * frequency), last)
        inside = (u >= f32(0)) & (u < f32(width - 1)) & (v >= f32(0)) & (v < f32(height - 1))
        outside |= np.int32(not inside)
        u, v = (u if inside else f32(0)), (v if inside else f32(0))
        column, line = np.int32(u), np.int32(v)
        right[n], below[n], index[n] = u - f32(column), v - f32(line), line * np.int32(width) + column
    if outside:
        return False
    upper, lower, pairs = photo.pixels[start:], photo.pixels[start + width :], scratch.pairs
    for n in range(len(x)):
        pairs[0, n], pairs[1, n] = load_pair(upper, index[n]), load_pair(lower, index[n])
    for n in range(len(x)):
        top, bottom = blend(pairs[0, n], right[n]), blend(pairs[1, n], right[n])
        out[n] = top + below[n] * (bottom - top)
    return True


@step
def _fetch(photo: Pyramid, warps: Warps, row: int) -> None:
    """Ask for the pixels of a patch that is yet to come. Those of a large photo are seldom in the cache."""
    level, (u, v) = warps.level[row], warps.centre[row]
    if abs(u) + abs(v) < 1e6:
        start, width = photo.levels[level, 0], photo.levels[level, 1]
        middle = start + (int(v) >> level) * width + (int(u) >> level)
        for line in range(-_REACH, _REACH + 1):
            prefetch(photo.pixels, middle + line * width - _REACH)
            prefetch(photo.pixels, middle + line * width + _REACH)


@step
def _blur(layout: Layout, scratch: Scratch) -> None:
    """From `scratch.padded` into `scratch.blurred`."""
    source, half, out = scratch.padded, scratch.half_blurred, scratch.blurred
    across, down = layout.across, layout.down
    for n in range(AREA):
        total = f32(0)
        for k in range(2 * _RADIUS + 1):
            total += across[k, n] * source[_MARGIN - _RADIUS + n + k]
        half[_MARGIN + n] = total
    for n in range(AREA):
        total = f32(0)
        for k in range(2 * _RADIUS + 1):
            total += down[k, n] * half[n + k * SIDE]
        out[n] = total


@step
def _normalise(layout: Layout, scratch: Scratch) -> bool:
    """Give `scratch.patch` an even local contrast, and a mean square of 1. False if it is flat."""
    patch, padded, blurred = scratch.patch, scratch.padded, scratch.blurred
    for n in range(AREA):
        padded[_MARGIN + n] = patch[n]
    _blur(layout, scratch)
    for n in range(AREA):
        patch[n] -= blurred[n]
        padded[_MARGIN + n] = patch[n] * patch[n]
    _blur(layout, scratch)
    floor, square = f32(CONTRAST_FLOOR**2), f32(0)
    for n in range(AREA):
        patch[n] /= np.sqrt(blurred[n] + floor)
        square += layout.window[n] * patch[n] * patch[n]
    gain = f32(1) / np.sqrt(square + f32(1e-12))
    for n in range(AREA):
        patch[n] *= gain
    return bool(square > 1e-4)


@inner_kernel
def cut_templates(photo: Pyramid, warps: Warps, layout: Layout, scratch: Scratch, out: np.ndarray) -> None:
    """The normalised patch of each row, under warps that ignore depth. Flat ones are left as they are."""
    for row in range(len(warps.patch)):
        _fetch(photo, warps, min(row + 1, len(warps.patch) - 1))
        sampled = _sample(photo, warps, row, 0.0, 0.0, layout.x, layout.y, layout.x, scratch)
        if sampled and _normalise(layout, scratch):
            for n in range(AREA):
                out[row, n] = scratch.patch[n]


@step
def _weigh_by_fit(template: np.ndarray, layout: Layout, scratch: Scratch) -> float:
    """Turn `scratch.patch` into residuals, and weigh down where they are large. Returns the correlation."""
    residuals, misfit = scratch.patch, f32(0)
    for n in range(AREA):
        residuals[n] -= template[n]
        square = residuals[n] * residuals[n]
        scratch.padded[_MARGIN + n] = square
        misfit += layout.window[n] * square
    _blur(layout, scratch)
    scale = f32(1 / (layout.outlier_misfit * (misfit + NOISE_FLOOR)))
    for n in range(AREA):
        excess = scratch.blurred[n] * scale
        scratch.weights[n] = layout.window[n] / (f32(1) + excess * excess)
    return 1.0 - 0.5 * np.float64(misfit)


@step
def _shift_equations(gx: np.ndarray, gy: np.ndarray, scratch: Scratch) -> tuple[float, ...]:
    """The normal equations xx, xy, yy, rx and ry of the shift, divided by the noise; and the noise."""
    residuals, weights = scratch.patch, scratch.weights
    xx = xy = yy = rx = ry = misfit = total = f32(0)
    for n in range(AREA):
        wx, wy = weights[n] * gx[n], weights[n] * gy[n]
        xx, xy, yy = xx + wx * gx[n], xy + wx * gy[n], yy + wy * gy[n]
        rx, ry = rx + wx * residuals[n], ry + wy * residuals[n]
        misfit, total = misfit + weights[n] * residuals[n] * residuals[n], total + weights[n]
    noise = np.float64(misfit / total) + NOISE_FLOOR
    return xx / noise, xy / noise, yy / noise, rx / noise, ry / noise, noise


@step
def _solve(matrix: tuple[float, float, float, float], x: float, y: float) -> tuple[float, float]:
    """The vector that the 2 x 2 `matrix`, given row by row, takes to (x, y)."""
    a, b, c, d = matrix
    return (d * x - b * y) / (a * d - b * c), (a * y - c * x) / (a * d - b * c)


@inner_kernel
def align_patches(
    photo: Pyramid,
    warps: Warps,
    rows: np.ndarray,
    templates: Templates,
    depths: np.ndarray,
    slopes: np.ndarray,
    layout: Layout,
    iterations: int,
    freedom: float,
    scratch: Scratch,
    fits: Fits,
    equations: DepthEquations,
) -> None:
    """Gauss-Newton steps on the shift of each of `rows`; what misfit remains is added to `equations`.

    `freedom` is the standard deviation, in samples, of a prior that holds the shift at zero.
    """
    x, y, prior = layout.x, layout.y, freedom**-2
    for number, row in enumerate(rows):
        _fetch(photo, warps, rows[min(number + 1, len(rows) - 1)])
        patch, by = warps.patch[row], warps.by_sample[row]
        shift, information = fits.shift[row], fits.information[row]
        gx, gy = templates.gradient_x[patch], templates.gradient_y[patch]
        a, b = by[0, 0] + by[0, 2] * slopes[patch, 0], by[0, 1] + by[0, 2] * slopes[patch, 1]
        c, d = by[1, 0] + by[1, 2] * slopes[patch, 0], by[1, 1] + by[1, 2] * slopes[patch, 1]
        correlation, noise, step_x, step_y = -1.0, 1.0, 0.0, 0.0
        for _ in range(iterations):
            sampled = _sample(photo, warps, row, shift[0], shift[1], x, y, depths[patch], scratch)
            if not (a * d > b * c and sampled and _normalise(layout, scratch)):
                correlation = -1.0
                break
            correlation = _weigh_by_fit(templates.values[patch], layout, scratch)
            xx, xy, yy, rx, ry, noise = _shift_equations(gx, gy, scratch)
            information[0], information[1], information[2] = xx, xy, yy
            shift_x, shift_y = _solve((a, b, c, d), shift[0], shift[1])
            rx, ry = rx + prior * shift_x, ry + prior * shift_y
            step_x, step_y = _solve((xx + prior, xy, xy, yy + prior), -rx, -ry)
            shift[0], shift[1] = shift[0] + a * step_x + b * step_y, shift[1] + c * step_x + d * step_y
            if step_x**2 + step_y**2 < LAST_STEP**2 or correlation < HOPELESS:
                break
        fits.correlation[row] = correlation
        if correlation > HOPELESS:
            # A unit of depth moves a sample by the parallax. The residuals are from before the last step.
            parallax_x, parallax_y = _solve((a, b, c, d), by[0, 2], by[1, 2])
            weight, right_side = equations.weight[patch], equations.right_side[patch]
            for n in range(AREA):
                by_depth = gx[n] * f32(parallax_x) + gy[n] * f32(parallax_y)
                weighted = f32(1 / noise) * scratch.weights[n] * by_depth
                weight[n] += weighted * by_depth
                right_side[n] -= weighted * (scratch.patch[n] + gx[n] * f32(step_x) + gy[n] * f32(step_y))


@step
def _standardise(values: np.ndarray) -> None:
    """Bring `values` to a mean of 0 and a length of 1, or less if they hardly vary."""
    mean = square = f32(0)
    for n in range(_SWEEP_SAMPLES):
        mean += values[n]
    mean /= f32(_SWEEP_SAMPLES)
    for n in range(_SWEEP_SAMPLES):
        values[n] -= mean
        square += values[n] * values[n]
    gain = f32(1) / np.sqrt(square + f32(_SWEEP_SAMPLES * 64**2))
    for n in range(_SWEEP_SAMPLES):
        values[n] *= gain


@inner_kernel
def sweep_depths(
    photo: Pyramid,
    warps: Warps,
    rows: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    slopes: np.ndarray,
    candidates: np.ndarray,
    scratch: Scratch,
    templates: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add to `scores` (N, C) how well each patch fits at each of its `candidates` (N, C) for the depth.

    It compares a quarter as many samples, not normalised, at `x` and `y`. A NaN ends a patch's candidates.
    With no `scores`, it cuts the `templates` instead.
    """
    depths, values = scratch.blurred, scratch.patch
    for number, row in enumerate(rows):
        _fetch(photo, warps, rows[min(number + 1, len(rows) - 1)])
        patch = warps.patch[row]
        slope_x, slope_y = f32(slopes[patch, 0]), f32(slopes[patch, 1])
        for k in range(candidates.shape[1]):
            if np.isnan(candidates[patch, k]):
                break
            for n in range(_SWEEP_SAMPLES):
                depths[n] = f32(candidates[patch, k]) + slope_x * x[n] + slope_y * y[n]
            if not _sample(photo, warps, row, 0.0, 0.0, x, y, depths, scratch):
                continue
            _standardise(values)
            correlation = f32(0)
            if not len(scores):
                for n in range(_SWEEP_SAMPLES):
                    templates[patch, n] = values[n]
                break
            for n in range(_SWEEP_SAMPLES):
                correlation += values[n] * templates[patch, n]
            scores[patch, k] += correlation**3 if correlation > 0 else 0
