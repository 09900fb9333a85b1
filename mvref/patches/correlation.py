"""Cutting a match's two patches so that they look alike, and correlating them at every shift within reach.

The target's patch is upright, on its pixel grid. The source's is cut through the guessed shape.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.patches.contrast import UNIT, ZERO
from mvref.patches.pyramid import LEVELS, Pyramid
from mvref.patches.sampling import (
    Samples,
    Template,
    Warp,
    empty_samples,
    empty_template,
    mask_outside,
    sample_warped,
)
from mvref.simd import load, store, zeros

f32 = np.float32

REACH = 7  # pixels each way
SHIFTS = 2 * REACH + 1
# (SHIFTS^2, 2) as (x, y), row by row
STEPS = np.argwhere(np.ones((SHIFTS, SHIFTS)))[:, ::-1] - float(REACH)
LANES = 16  # a row of shifts is one vector, whose last lane is spare
_GREY_SIDE, _GREY_SIGMA = 21, 6.0


class PatchPairs(NamedTuple):
    """Point p from the middle of a target's patch is `centres + pixels * p`, on level 0."""

    sources: np.ndarray  # (M, side^2) float32
    targets: np.ndarray  # (M, (side + 2 REACH)^2) float32
    centres: np.ndarray  # (M, 2)
    pixels: np.ndarray  # (M, 1)

    @property
    def places(self) -> np.ndarray:
        """(M, SHIFTS^2, 2) where each shift puts the point."""
        return self.centres[:, None] + self.pixels[:, None] * STEPS


def batches(rows: np.ndarray) -> list[np.ndarray]:
    """Runs of matches whose patches fit in some tens of megabytes."""
    return [rows[start : start + 2048] for start in range(0, len(rows), 2048)]


def inverse(shapes: np.ndarray) -> np.ndarray:
    """The inverses of (M, 2, 2) shapes. Each stays finite if one has collapsed."""
    (a, b), (c, d) = shapes.transpose(1, 2, 0)
    return (np.array([[d, -b], [-c, a]]) / np.maximum(a * d - b * c, 1e-6)).transpose(2, 0, 1)


def cut_pairs(
    source: Pyramid,
    target: Pyramid,
    points: np.ndarray,
    warps: np.ndarray,
    level: int | np.ndarray,
    side: int,
) -> PatchPairs:
    """The view that shows a patch larger is read from above `level`, so that both are equally sharp."""
    octaves = np.rint(0.5 * np.log2(np.maximum(np.linalg.det(warps[:, :, :2]), 1e-6))).astype(int)
    levels0, levels1 = (np.minimum(level + np.maximum(n, 0), LEVELS - 1) for n in (-octaves, octaves))
    pixels0, pixels1 = 2.0 ** levels0[:, None], 2.0 ** levels1[:, None]
    back = np.dstack([inverse(warps[:, :, :2]) * (pixels1 / pixels0)[:, None], points / pixels0])
    centres = np.rint(warps[:, :, 2] / pixels1)
    upright = np.insert(centres, [0, 0, 1, 1], [1, 0, 0, 1], axis=1)
    patches = (
        _cut(source, levels0, back.reshape(-1, 6), side),
        _cut(target, levels1, upright, side + 2 * REACH),
    )
    return PatchPairs(*patches, centres * pixels1, pixels1)


def correlate_grey(
    source: Pyramid, target: Pyramid, points: np.ndarray, warps: np.ndarray, level: int
) -> tuple[PatchPairs, np.ndarray]:
    """The patches of the first channel, and (M, SHIFTS^2) correlations under a Gaussian window."""
    pairs = cut_pairs(source, target, points, warps, level, _GREY_SIDE)
    taps = np.exp(-0.5 * ((np.arange(_GREY_SIDE, dtype=f32) - _GREY_SIDE // 2) / _GREY_SIGMA) ** 2)
    window = np.outer(taps, taps).ravel() / taps.sum() ** 2
    energy = np.square(pairs.sources) @ window + 1e-3
    scores = np.empty((len(points), SHIFTS, LANES), f32)
    _correlate_all(pairs.sources * window, np.append(pairs.targets, f32(0)), scores)
    return pairs, scores[:, :, :SHIFTS].reshape(-1, SHIFTS**2) / energy[:, None]


def _cut(view: Pyramid, levels: np.ndarray, warps: np.ndarray, side: int) -> np.ndarray:
    grid, patches = empty_template(side, 1), np.empty((len(warps), side**2), f32)
    grid.y[:], grid.x[:] = np.indices((side, side)).reshape(2, -1) - side // 2
    grid.window[:] = 1 / UNIT
    _cut_all(view._replace(channels=1), levels, np.nan_to_num(warps), grid, empty_samples(side, 1), patches)
    return patches


@inner_kernel
def _cut_all(
    view: Pyramid,
    levels: np.ndarray,
    warps: np.ndarray,
    grid: Template,
    samples: Samples,
    patches: np.ndarray,
) -> None:
    for m in range(len(warps)):
        row, patch = warps[m], patches[m]
        warp = Warp(row[0], row[1], row[2], row[3], row[4], row[5])
        mask_outside(view, levels[m], warp, grid)
        sample_warped(view, levels[m], warp, grid, samples)
        for n in range(len(patch)):
            patch[n] = (samples.value[n] - f32(ZERO)) * grid.weight[n]


@inner_kernel
def _correlate_all(sources: np.ndarray, targets: np.ndarray, scores: np.ndarray) -> None:
    width = _GREY_SIDE + 2 * REACH
    for m in range(len(sources)):
        correlate(sources[m], _GREY_SIDE, targets[m * width**2 :], width, 1, _GREY_SIDE, scores[m], LANES)


@step
def correlate(
    source: np.ndarray,
    source_width: int,
    target: np.ndarray,
    width: int,
    channels: int,
    side: int,
    out: np.ndarray,
    out_width: int,
) -> None:
    """Correlate the square of `side` at the start of a flat source. Each channel is square too."""
    for top in range(0, SHIFTS, 5):
        a = b = c = d = e = zeros(f32, LANES)
        for channel in range(channels):
            for y in range(side):
                row, at = (channel * source_width + y) * source_width, (channel * width + top + y) * width
                for x in range(side):
                    value, n = source[np.uint64(row + x)], at + x
                    a, b = a + value * load(target, n, a), b + value * load(target, n + width, a)
                    c = c + value * load(target, n + 2 * width, a)
                    d = d + value * load(target, n + 3 * width, a)
                    e = e + value * load(target, n + 4 * width, a)
        for k, sums in enumerate((a, b, c, d, e)):
            store(out, (top + k) * out_width, sums)
