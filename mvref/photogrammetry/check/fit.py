"""How well a set of cameras fits the evidence, and how well the evidence that fits determines them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mvref.photogrammetry.adjustment.adjust import fit_points, residual_lengths, residuals
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, error_lengths, rows_by_label
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.photogrammetry.check.evidence import LEAST_OBSERVATIONS, Evidence, cells_of
from mvref.photogrammetry.check.seams import Consistency, pair_consistency
from mvref.photogrammetry.check.tiles import tile_psnrs
from mvref.photogrammetry.check.uncertainty import Uncertainty, estimate_uncertainty
from mvref.resolution import rescale_points

BAD_PHOTO_ERROR = 2.0  # in units
OUTLYING = 4.0  # times the typical photo's error
_UNIT_EDGE = 1000  # limits in pixels are for photos up to this size, and grow with larger ones
_BLURRED_UNIT = 2.0  # and by this factor in blurred ones
_INLIER = 1.5, 6.0  # an inlier is within that many units, or that many times its photo's lower quartile
_CONFIRMING = 24, 0.25  # so many tiles within so many units confirm a camera, whatever covers the rest
_NO_CAMERA, _FURTHEST = 100.0, 3000.0  # standard deviations that an observation counts as


class Figure(NamedTuple):
    value: float
    uncertainty: float  # one standard error, with photos as the independent units


@dataclass(frozen=True)
class Fit:
    """The tracks' points are fitted to the cameras, and nothing else is.

    There are I photos and N observations in the evidence, of which n are in photos that have cameras.
    """

    evidence: Evidence
    cameras: CameraSet
    numbers: np.ndarray  # (I,) of each photo's image among the cameras; -1 if it has none
    rows: np.ndarray  # (n,) of the evidence's observations that are in `tracks`
    tracks: Tracks  # in the cameras' images and pixels
    counted: np.ndarray  # (n,) False where an observation's residual says nothing about its photo

    @classmethod
    def of(cls, evidence: Evidence, names: Sequence[str], cameras: CameraSet) -> Self:
        """`names` are those of the cameras' images."""
        index = {name: number for number, name in enumerate(names)}
        numbers = np.array([index.get(name, -1) for name in evidence.names])
        found = evidence.tracks
        placed = numbers[found.image_of] >= 0
        rows = np.flatnonzero(placed & (np.bincount(found.point_of, placed) > 1)[found.point_of])
        tracks = found.select(placed)
        zooms = (np.array(cameras.sizes)[numbers] / evidence.sizes)[tracks.image_of]
        pixels, whitening = rescale_points(tracks.pixels, zooms), tracks.whitening / zooms[:, None]
        tracks = replace(tracks, image_of=numbers[tracks.image_of], pixels=pixels, whitening=whitening)
        fit = cls(evidence, cameras, numbers, rows, _with_points(cameras, tracks), np.ones(len(rows), bool))
        return fit._with_outliers_apart()

    def _with_outliers_apart(self) -> Self:
        """One wrong camera spoils the points of its neighbours. So those are fitted again without it."""
        fit, apart = self, np.zeros(len(self.numbers), bool)
        for _ in range(3):
            errors = np.nan_to_num(fit.photo_errors / self.units, posinf=1e9) * ~apart
            worst_around = np.zeros(len(errors))
            here, there = self.covisible.nonzero()
            np.maximum.at(worst_around, here, errors[there])
            outlying = errors > np.maximum(0.7 * worst_around, np.fmax(OUTLYING * fit.typical, 1))
            if not outlying.any():
                break
            apart |= outlying
            trusted, tracks = ~apart[self.photo_of], self.tracks
            enough = np.bincount(tracks.point_of, trusted) > 1
            tracks = tracks.with_points_of(_with_points(self.cameras, tracks.select(trusted)), enough)
            fit = replace(self, tracks=tracks, counted=enough[tracks.point_of] | ~trusted)
        return fit

    @cached_property
    def photo_of(self) -> np.ndarray:
        """(n,)"""
        return self.evidence.tracks.image_of[self.rows]

    @cached_property
    def covisible(self) -> sparse.csr_array:
        """(I, I) the tiles that two photos with cameras share."""
        return replace(self.tracks, image_of=self.photo_of).covisibility(len(self.numbers))

    @cached_property
    def units(self) -> np.ndarray:
        """(I,) the pixels of each photo that count as one in a limit."""
        units = np.maximum(self.evidence.sizes.max(axis=1) / _UNIT_EDGE, 1)
        return np.where(self.evidence.blurred, _BLURRED_UNIT * units, units)

    @cached_property
    def _whitened(self) -> np.ndarray:
        """(N, 2) the residuals in standard deviations; NaN for none."""
        whitened = np.full_like(self.evidence.tracks.pixels, np.nan)
        whitened[self.rows] = residuals(self.cameras, self.tracks)
        return whitened

    @cached_property
    def residuals(self) -> np.ndarray:
        """(N, 2) in the photos' pixels, from each observation to its point's projection."""
        return np.linalg.solve(self.evidence.tracks.whitening, self._whitened[:, :, None])[:, :, 0]

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(N,) their lengths in standard deviations, with what their points absorbed given back."""
        deviations, freedoms = error_lengths(self._whitened), 2 * self.tracks.lengths[self.tracks.point_of]
        deviations[self.rows] *= np.sqrt(freedoms / (freedoms - 3))
        return deviations

    @cached_property
    def errors(self) -> np.ndarray:
        """(N,) in the photos' pixels; infinite for an observation that has no projection.

        A residual counts in full in the direction that its tile fixes best, and less along an edge.
        """
        whitening = self.evidence.tracks.whitening
        squares, area = np.square(whitening).sum(axis=(1, 2)) / 2, np.linalg.det(whitening)
        return self._deviations / np.sqrt(squares + np.sqrt(np.maximum(squares**2 - area**2, 0)))

    @property
    def errors_in_units(self) -> np.ndarray:
        return self.errors / self.units[self.evidence.tracks.image_of]

    @cached_property
    def _confirmed_errors(self) -> np.ndarray:
        """(n,) in units, and no less than their track's third smallest: a point can fit two wrong cameras."""
        errors, tracks = self.errors_in_units[self.rows], self.tracks
        thirds = errors[np.lexsort((errors, tracks.point_of))][tracks.starts[:-1] + (tracks.lengths > 2) + 1]
        return np.maximum(errors, thirds[tracks.point_of])

    @cached_property
    def _floors(self) -> np.ndarray:
        """(I,) in units, the error that a quarter of each photo's area is within.

        A thing that moves leaves it as it is, however many tiles are on it.
        """
        floors, is_long = np.zeros(len(self.numbers)), self.tracks.lengths[self.tracks.point_of] > 2
        cells = cells_of(self.evidence.tracks.pixels[self.rows], self.evidence.sizes[self.photo_of])
        for photo, rows in rows_by_label(self.photo_of):
            rows = rows[is_long[rows]] if is_long[rows].sum() >= LEAST_OBSERVATIONS else rows
            rows = rows[np.argsort(self._confirmed_errors[rows])]
            areas = np.cumsum(1 / np.bincount(cells[rows])[cells[rows]])
            rank = max(np.searchsorted(areas, areas[-1] / 4), LEAST_OBSERVATIONS // 2)
            floor, best = self._confirmed_errors[rows[np.minimum([rank, _CONFIRMING[0]], len(rows) - 1)]]
            floors[photo] = best if floor > _INLIER[0] and best < _CONFIRMING[1] else floor
        return floors

    @cached_property
    def inliers(self) -> np.ndarray:
        """(n,) the observations that fit about as well as the better ones of their photo do."""
        return self._confirmed_errors <= np.maximum(_INLIER[0], _INLIER[1] * self._floors)[self.photo_of]

    @cached_property
    def photo_errors(self) -> np.ndarray:
        """(I,) the median error of each photo's inliers; NaN if it has too few observations."""
        medians, errors = np.full(len(self.numbers), np.nan), self.errors[self.rows]
        for photo, rows in rows_by_label(self.photo_of):
            if len(rows := rows[self.counted[rows]]) >= LEAST_OBSERVATIONS:
                inliers = rows[self.inliers[rows]]
                medians[photo] = np.median(errors[inliers if len(inliers) else rows])
        return medians

    @property
    def error(self) -> float:
        """The median over the inliers."""
        return float(np.median(self.errors[self.rows[self.inliers]])) if len(self.rows) else np.nan

    @cached_property
    def _typical_floor(self) -> float:
        return float(np.median(self._floors[self.photo_of])) if len(self.rows) else 0.0

    @cached_property
    def consistency(self) -> Consistency:
        cameras, images = self.cameras, self.tracks.image_of
        edges = np.array([camera.size[0] / camera.focal_length for camera in cameras.intrinsics])[
            cameras.camera_of
        ]
        limit = max(_INLIER[0], _INLIER[1] * self._typical_floor)
        limits = limit * (self.units / self.evidence.sizes[:, 0])[self.photo_of] * edges[images]
        return pair_consistency(cameras, self.tracks, self._confirmed_errors <= limit, limits)

    @cached_property
    def support(self) -> Tracks:
        """The observations that confirm the cameras. Those of a photo that fits badly weigh less."""
        weights = 1 / np.maximum(self._floors / max(2 * self._typical_floor, 0.1), 1)[self.photo_of]
        tracks = replace(self.tracks, whitening=self.tracks.whitening * weights[:, None, None])
        sound = self.inliers & np.isfinite(self._confirmed_errors)
        return tracks.select(sound & ~self.consistency.coincidental[tracks.point_of])

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return estimate_uncertainty(self.cameras, self.support)

    @cached_property
    def typical(self) -> float:
        """In units, the error of the median photo."""
        errors = (self.photo_errors / self.units)[~np.isnan(self.photo_errors)]
        return float(np.median(errors)) if len(errors) else np.nan

    @cached_property
    def parts(self) -> list[np.ndarray]:
        """The sets of photos that are rigidly tied, the largest first, without those that fit far worse."""
        far = self.photo_errors / self.units > max(BAD_PHOTO_ERROR, OUTLYING * self.typical)
        parts = [np.flatnonzero(np.isin(self.numbers, part) & ~far) for part in self.uncertainty.parts]
        return sorted((part for part in parts if len(part) > 1), key=len, reverse=True)

    @cached_property
    def part_of(self) -> np.ndarray:
        """(I,) -1 for none."""
        part_of = np.full(len(self.numbers), -1)
        for number, part in enumerate(self.parts):
            part_of[part] = number
        return part_of

    @cached_property
    def costs(self) -> np.ndarray:
        """(N,) Cauchy's loss on each error in standard deviations. A missing camera counts as a wrong one."""
        lengths = np.full(len(self._deviations), _NO_CAMERA)
        lengths[self.rows] = np.minimum(self._deviations[self.rows], _FURTHEST)
        return np.log1p(lengths**2)

    @cached_property
    def tile_psnrs(self) -> np.ndarray:
        evidence = self.evidence
        return tile_psnrs(evidence.tiles, evidence.tracks, evidence.shapes, self.residuals)

    @property
    def psnr(self) -> Figure:
        return mean_by_photo(self.tile_psnrs, self.evidence.tracks)


def mean_by_photo(values: np.ndarray, tracks: Tracks) -> Figure:
    """The mean of the finite values (P,). Tracks that start in one photo share its errors as one unit."""
    finite = np.isfinite(values)
    if not finite.any():
        return Figure(np.nan, np.nan)
    groups = np.unique(tracks.image_of[tracks.starts[:-1]][finite], return_inverse=True)[1]
    values = values[finite]
    deviations, count = values - values.mean(), groups.max() + 1
    by_photo = np.square(np.bincount(groups, deviations)).sum() * count / max(count - 1, 1)
    return Figure(float(values.mean()), float(np.sqrt(max(by_photo, deviations @ deviations)) / len(values)))


def _with_points(cameras: CameraSet, tracks: Tracks) -> Tracks:
    if not len(tracks):
        return tracks
    tracks = triangulate(cameras, tracks)
    scale = float(np.clip(2 * np.median(residual_lengths(cameras, tracks)), 2, _FURTHEST))
    return fit_points(cameras, tracks, scale, 4)
