"""Finding each match's affine warp: coarse to fine, with further starts for those that align badly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvref.patches.correlation import batches, correlate_grey
from mvref.patches.gauss_newton import align_level
from mvref.patches.neighbours import REACH, Prior, consult_neighbours, squared_distance
from mvref.patches.pyramid import Pyramid
from mvref.patches.window import Window

COARSE = Window(side=16, sigma=5.0, stiffness=20.0, iterations=8, tolerance=0.1)

# The search. A fit's merit is its correlation, less a penalty for ending far from the keypoint.
_DISTANCE_PENALTY = 0.012  # for each squared working pixel, so that of two poor alignments the nearer wins
GOOD_MERIT = 0.7  # ends the search, and gives a match a say in its neighbours' starts
_SURE_MERIT = 0.9  # needs no opinion from them
_DEVIATION_PENALTY = 0.5  # for ending far from where they put it
_PEAK_DISTANCE_PENALTY, _PEAK_DEVIATION_PENALTY = 0.002, 0.25  # the same two, for choosing a start
_PROMISING = 0.4  # the correlation on the coarse level for which a further start is followed up
_FEW_MATCHES = 32  # with no more than this, neighbours are too far away to rely on
_GOOD_MERIT_OF_FEW = 0.9  # is then asked for, since a wrong rotation can pass for good
_ROTATIONS = 12
_SCALES = (1.5, 1 / 1.5, 2.25, 1 / 2.25)
_LEAST_MERIT_OF_GUESS = 0.55  # among so many guessed starts, one reaches a lower merit by chance

# The narrow window, which is judged by the share of the wide window's misfit that it removes.
_NARROW_WIDTH = 0.45  # relative to the wide window
_REMOVED_BY_CHANCE = 0.4
_REMOVED_DECISIVELY = 0.8
_MISFIT_FLOOR = 0.02  # added to 1 - correlation, so that tiny misfits compare alike

# Coarser levels, for blurred photos and large keypoints.
_COARSEST_LEVEL = 3
_SHARPNESS_SAMPLE = 24  # matches
_LEAST_SHARPNESS_SAMPLE = 4
_NOISY_MISFIT_RATIO = 1.25  # a level holds mostly noise if its misfit is this many times the next one's
_HARMLESS_MISFIT = 0.1  # is added to both, since a level that fits this well is worth its finer pixels

_ALL = slice(None)


class Fit(NamedTuple):
    """Alignments from source points, in pixels of level 0."""

    warps: np.ndarray  # (M, 2, 3)
    correlation: np.ndarray  # (M,), -1 for a failure
    covariance: np.ndarray  # (M, 3): xx, xy and yy of the position in the source, up to a common factor

    @property
    def shapes(self) -> np.ndarray:
        return self.warps[:, :, :2]

    @property
    def points(self) -> np.ndarray:
        return self.warps[:, :, 2]


@dataclass(frozen=True)
class Search:
    source: Pyramid
    target: Pyramid
    fine: Window

    @property
    def zoom(self) -> float:
        return self.target.zoom[0]

    @property
    def working_level(self) -> int:
        """The level whose pixels are nearest in size to working pixels."""
        return round(math.log2(self.zoom))

    def descend(self, points0: np.ndarray, warps: np.ndarray, top: int, least: float = -np.inf) -> Fit:
        """Align (M, 2, 3) warps on each level from `top` down. A correlation of `least` on level 1 fails."""
        warps, quality = np.array(warps).reshape(-1, 6), np.zeros((len(warps), 4))
        for level in range(top, 0, -1):
            warps, quality = align_level(self.source, self.target, points0, warps, level, COARSE)
        rows = np.flatnonzero(quality[:, 0] > least)
        quality[:, 0] = -1
        warps[rows], quality[rows] = align_level(
            self.source, self.target, points0[rows], warps[rows], 0, self.fine
        )
        return Fit(warps.reshape(-1, 2, 3), quality[:, 0], quality[:, 1:])

    def _first_pass(
        self, points0: np.ndarray, points1: np.ndarray, start: np.ndarray, hints: np.ndarray | None
    ) -> tuple[Fit, np.ndarray]:
        """The best of several starts, and its merit. `hints` are shapes that the keypoints suggest."""
        best = self.descend(points0, start, top=1)
        merit, few = self.merit(best, points1), len(points0) <= _FEW_MATCHES

        def retry(shapes: np.ndarray, least: float) -> None:
            """Start the poor alignments again, from one (2, 2) shape or from one for each."""
            rows = _poor(merit)
            warps = np.dstack([np.broadcast_to(shapes, best.shapes.shape)[rows], points1[rows]])
            fit = self.descend(points0[rows], warps, 1, _PROMISING)
            merits = self.merit(fit, points1[rows])
            keep_better((*best, merit), rows, (*fit, merits), merits > np.maximum(merit[rows], least))

        if hints is not None:
            retry(hints, -1 if len(points0) < 3 else _LEAST_MERIT_OF_GUESS)
        if few:
            for angle in np.arange(_ROTATIONS) * (2 * np.pi / _ROTATIONS):
                rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
                retry(np.array(rotation), _LEAST_MERIT_OF_GUESS)
            for scale in _SCALES:
                retry(scale * start[:, :, :2], _LEAST_MERIT_OF_GUESS)
            retry(best.shapes, -1)  # a shape is held near its start, so it may have further to go
        return best, merit

    def find(
        self, points0: np.ndarray, points1: np.ndarray, start: np.ndarray, hints: np.ndarray | None
    ) -> tuple[Fit, Prior]:
        """The first pass, and a second one for which the matches that aligned well are the neighbours."""
        best, merit = self._first_pass(points0, points1, start, hints)
        good, doubtful = merit >= GOOD_MERIT, np.flatnonzero(merit < _SURE_MERIT)
        warps = np.where(good[:, None, None], best.warps, start)
        prior = consult_neighbours(points0, points1, warps, good, doubtful, self.zoom)

        def judged(rows: np.ndarray, fit: Fit) -> np.ndarray:
            penalty = _DEVIATION_PENALTY * prior.deviation(rows, fit.points) * (1.1 - fit.correlation)
            merits = self.merit(fit, points1[rows])
            return np.where(merits > 0, merits - penalty, -np.inf)

        def offer(rows: np.ndarray, fit: Fit) -> None:
            merits = judged(rows, fit)
            keep_better((*best, merit), rows, (*fit, merits), merits > merit[rows])

        merit[:] = judged(np.arange(len(merit)), best)
        for rows in batches(np.flatnonzero((merit < GOOD_MERIT) & prior.heard)):
            offer(rows, self.descend(points0[rows], self._peaks(points0, prior, rows), self.working_level))
        rows = _poor(merit)
        warps = np.dstack([prior.typical_shapes[rows], points1[rows]])
        offer(rows, self.descend(points0[rows], warps, 2, _PROMISING))
        best.correlation[np.isinf(merit)] = -1
        return best, prior

    def _peaks(self, points0: np.ndarray, prior: Prior, rows: np.ndarray) -> np.ndarray:
        """(N, 2, 3) starts for `rows`: of the shifts that the prior favours, that which correlates best."""
        warps = np.dstack([prior.shapes[rows], (prior.keypoints[rows] + prior.predicted[rows]) / 2])
        pairs, scores = correlate_grey(self.source, self.target, points0[rows], warps, self.working_level)
        distances = squared_distance(places := pairs.places, prior.keypoints[rows, None])
        scores -= _PEAK_DISTANCE_PENALTY * distances / self.zoom**2
        scores -= _PEAK_DEVIATION_PENALTY * prior.deviation(rows[:, None], places)
        warps[:, :, 2] = places[np.arange(len(rows)), scores.argmax(axis=1)]
        return warps

    def widen(self, points0: np.ndarray, points1: np.ndarray, fit: Fit, scales: np.ndarray) -> np.ndarray:
        """Align again on coarser levels, where the window covers more, and return each match's level.

        All matches leave a level that holds little but noise, as the finest ones of blurred or enlarged
        photos do. A keypoint whose radius in `scales` outgrows the window leaves if it fits far better above.
        """
        levels = np.zeros(len(points0), int)
        sample = np.arange(0, len(points0), math.ceil(len(points0) / _SHARPNESS_SAMPLE) or 1)
        blurred = len(sample) >= _LEAST_SHARPNESS_SAMPLE
        for level in range(1, _COARSEST_LEVEL + 1):
            if blurred:
                coarser = self.on_levels(points0[sample], fit.warps[sample], level)
                blurred = _is_blurred(self._without_edges(points0, fit, sample, levels), coarser.correlation)
            large = (levels == level - 1) & (scales > self.fine.sigma * 2 ** (level - 1))
            rows = np.flatnonzero(large | blurred)
            if not len(rows):
                break
            coarser = self.on_levels(points0[rows], fit.warps[rows], level)
            coarser.correlation[self.merit(coarser, points1[rows]) <= 0] = -1
            ratios = _misfit_ratio(fit.correlation[rows], coarser.correlation)
            taken = blurred | (ratios > _NOISY_MISFIT_RATIO)
            keep_better(fit, rows, coarser, taken)
            levels[rows[taken]] = level
        return levels

    def _without_edges(
        self, points0: np.ndarray, fit: Fit, rows: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """The correlations of `rows`, less the misfit of depth edges, which fades on coarser levels too."""
        correlation = fit.correlation[rows]
        if levels[rows].any():
            return correlation
        narrow = self._narrow(points0[rows], fit.warps[rows]).correlation
        return np.where(_removed(correlation, narrow) > _REMOVED_BY_CHANCE, narrow, correlation)

    def on_levels(self, points0: np.ndarray, warps: np.ndarray, levels: int | np.ndarray) -> Fit:
        """Improve (M, 2, 3) warps with the fine window, on one level or on a level for each."""
        found, quality = np.empty((len(warps), 6)), np.empty((len(warps), 4))
        for level in np.unique(levels).tolist():
            rows = np.flatnonzero(np.broadcast_to(levels, len(warps)) == level)
            found[rows], quality[rows] = align_level(
                self.source, self.target, points0[rows], warps[rows].reshape(-1, 6), level, self.fine
            )
        return Fit(found.reshape(-1, 2, 3), quality[:, 0], quality[:, 1:])

    def focus(self, points0: np.ndarray, fit: Fit, rows: np.ndarray) -> np.ndarray:
        """Move `rows` of the fit towards a narrow window's warp, where that removes much of the misfit.

        A wide window is the more precise on one plane. Across a depth edge it mixes two surfaces.
        Returns the rows that moved.
        """
        narrow = self._narrow(points0[rows], fit.warps[rows])
        removed = _removed(fit.correlation[rows], narrow.correlation)
        share = np.interp(removed, (_REMOVED_BY_CHANCE, _REMOVED_DECISIVELY), (0, 1))
        fit.warps[rows] += share[:, None, None] * (narrow.warps - fit.warps[rows])
        return rows[share > 0]

    def _narrow(self, points0: np.ndarray, warps: np.ndarray) -> Fit:
        sigma = _NARROW_WIDTH * self.fine.sigma
        window = Window(8 * math.ceil(3.5 * sigma / 8), sigma, self.fine.stiffness, 4, self.fine.tolerance)
        return replace(self, fine=window).on_levels(points0, warps, 0)

    def merit(self, fit: Fit, points1: np.ndarray) -> np.ndarray:
        squared = np.square((fit.points - points1) / self.target.zoom).sum(axis=1)
        merit = fit.correlation - _DISTANCE_PENALTY * squared * (1.1 - fit.correlation)
        return np.where(squared < REACH**2, merit, -1.0)


def keep_better(
    kept: Sequence[np.ndarray],
    rows: np.ndarray,
    found: Sequence[np.ndarray],
    better: np.ndarray | slice = _ALL,
) -> None:
    """Copy what was found for `rows` into the kept columns, where it is `better`."""
    for column, values in zip(kept, found, strict=True):
        column[rows[better]] = values[better]


def _poor(merit: np.ndarray) -> np.ndarray:
    return np.flatnonzero(merit < (_GOOD_MERIT_OF_FEW if len(merit) <= _FEW_MATCHES else GOOD_MERIT))


def _removed(wide: np.ndarray, narrow: np.ndarray) -> np.ndarray:
    """The share of the wide window's misfit that the narrow one removes, from their correlations."""
    return 1 - (1 + _MISFIT_FLOOR - narrow) / (1 + _MISFIT_FLOOR - wide)


def _misfit_ratio(correlation: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    return (1 + _HARMLESS_MISFIT - correlation) / (1 + _HARMLESS_MISFIT - coarser)


def _is_blurred(correlation: np.ndarray, coarser: np.ndarray) -> bool:
    """From the correlations of the same matches on one level and on the next."""
    right = np.maximum(correlation, coarser) > GOOD_MERIT
    ratios = _misfit_ratio(correlation[right], coarser[right])
    return len(ratios) >= _LEAST_SHARPNESS_SAMPLE and bool(np.median(ratios) > _NOISY_MISFIT_RATIO)
