"""How well a set of cameras explains the evidence, and which of two sets explains it better."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mvref.photogrammetry.adjustment.adjust import fit_points, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, error_lengths, rows_by_label
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.photogrammetry.check.evidence import LEAST_OBSERVATIONS, Evidence
from mvref.photogrammetry.check.tiles import tile_psnrs
from mvref.resolution import rescale_points

_UNIT_EDGE = 1000  # limits in pixels are for photos up to this size, and grow with larger ones
_OUTLYING = 4.0  # times the typical photo's error, and at least one unit
_NO_CAMERA, _FURTHEST = 100.0, 3000.0  # standard deviations that an observation counts as


class Figure(NamedTuple):
    value: float
    uncertainty: float  # one standard error, with photos as the independent units


@dataclass(frozen=True)
class Fit:
    """The tracks' points are fitted to the cameras, and nothing else is."""

    evidence: Evidence
    cameras: CameraSet
    numbers: np.ndarray  # (I,) of each photo's image among the cameras; -1 if it has none
    rows: np.ndarray  # of the evidence's observations that are in `tracks`
    tracks: Tracks  # in the cameras' images and pixels
    counted: np.ndarray  # (N,) False where an observation's misfit says nothing about its own photo

    @classmethod
    def of(cls, evidence: Evidence, names: Sequence[str], cameras: CameraSet) -> Self:
        """`names` are those of the cameras' images."""
        index = {name: number for number, name in enumerate(names)}
        numbers = np.array([index.get(name, -1) for name in evidence.names])
        found = evidence.tracks
        placed = numbers[found.image_of] >= 0
        rows = np.flatnonzero(placed & (np.bincount(found.point_of, placed) > 1)[found.point_of])
        tracks = found.select(placed)
        zooms = _zooms(evidence, cameras, numbers)[tracks.image_of]
        pixels, whitening = rescale_points(tracks.pixels, zooms), tracks.whitening / zooms[:, None]
        tracks = replace(tracks, image_of=numbers[tracks.image_of], pixels=pixels, whitening=whitening)
        fit = cls(evidence, cameras, numbers, rows, _with_points(cameras, tracks), np.ones(len(placed), bool))
        return fit._with_outliers_apart()

    def _with_outliers_apart(self) -> Self:
        """One wrong camera spoils the points of its neighbours. So those are fitted again without it."""
        fit, apart, image_of = self, np.zeros(len(self.numbers), bool), self.evidence.tracks.image_of
        for _ in range(3):
            errors = np.nan_to_num(fit.photo_errors / self.units, posinf=1e9)
            typical = np.median(errors[errors > 0]) if errors.any() else 0
            errors[apart | (self.numbers < 0)] = 0
            worst_around = np.zeros(len(errors))
            for image, others in _covisible(self.evidence.tracks):
                worst_around[image] = errors[others].max(initial=0)
            outlying = errors > np.maximum(0.7 * worst_around, max(_OUTLYING * typical, 1))
            if not outlying.any():
                break
            apart |= outlying
            trusted, tracks = ~apart[image_of[self.rows]], self.tracks
            enough = np.bincount(tracks.point_of, trusted) > 1
            tracks = tracks.with_points_of(_with_points(self.cameras, tracks.select(trusted)), enough)
            counted = np.ones(len(image_of), bool)
            counted[self.rows] = enough[tracks.point_of] | ~trusted
            fit = replace(self, tracks=tracks, counted=counted)
        return fit

    @cached_property
    def units(self) -> np.ndarray:
        """(I,) the pixels of each photo that count as one in a limit."""
        return np.maximum(self.evidence.sizes.max(axis=1) / _UNIT_EDGE, 1)

    @cached_property
    def misses(self) -> np.ndarray:
        """(N, 2) in the photos' pixels, from each observation to its point's projection; NaN for none."""
        found, misses = self.evidence.tracks, np.full_like(self.evidence.tracks.pixels, np.nan)
        zooms = _zooms(self.evidence, self.cameras, self.numbers)[found.image_of[self.rows]]
        misses[self.rows] = (self.tracks.projections(self.cameras) - self.tracks.pixels) / zooms
        return misses

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(N,) the misses in standard deviations, with what their points absorbed given back."""
        deviations = error_lengths(np.einsum("nij,nj->ni", self.evidence.tracks.whitening, self.misses))
        freedoms = 2 * self.tracks.lengths[self.tracks.point_of]
        deviations[self.rows] *= np.sqrt(freedoms / (freedoms - 3))
        return deviations

    @cached_property
    def errors(self) -> np.ndarray:
        """(N,) in the photos' pixels; infinite for an observation that the cameras do not explain at all.

        A miss counts in full in the direction that its tile fixes best, and less along an edge.
        """
        whitening = self.evidence.tracks.whitening
        squares, area = np.square(whitening).sum(axis=(1, 2)) / 2, np.linalg.det(whitening)
        return self._deviations / np.sqrt(squares + np.sqrt(np.maximum(squares**2 - area**2, 0)))

    @cached_property
    def judged(self) -> np.ndarray:
        """(N,) the observations that a photo's own error is taken from."""
        judged = np.zeros(len(self.misses), bool)
        judged[self.rows] = self.counted[self.rows]
        return judged

    @cached_property
    def photo_errors(self) -> np.ndarray:
        """(I,) the median error of each photo; NaN if it has too few observations."""
        medians, errors = np.full(len(self.numbers), np.nan), self.errors[self.judged]
        for image, rows in rows_by_label(self.evidence.tracks.image_of[self.judged]):
            if len(rows) >= LEAST_OBSERVATIONS:
                medians[image] = np.median(errors[rows])
        return medians

    @property
    def error(self) -> float:
        """The median over all observations in photos that have cameras."""
        return float(np.median(self.errors[self.rows])) if len(self.rows) else np.nan

    @cached_property
    def costs(self) -> np.ndarray:
        """(N,) Cauchy's loss on each error in standard deviations. A missing camera counts as a wrong one."""
        lengths = np.full(len(self.misses), _NO_CAMERA)
        lengths[self.rows] = np.minimum(self._deviations[self.rows], _FURTHEST)
        return np.log1p(lengths**2)

    @cached_property
    def tile_psnrs(self) -> np.ndarray:
        evidence = self.evidence
        return tile_psnrs(evidence.tiles, evidence.tracks, evidence.shapes, self.misses)

    @property
    def psnr(self) -> Figure:
        return mean_by_photo(self.tile_psnrs, self.evidence.tracks)


def mean_by_photo(values: np.ndarray, tracks: Tracks) -> Figure:
    """Of the finite values (P,). The tracks that start in one photo share its errors, and so count as one."""
    finite = np.isfinite(values)
    if not finite.any():
        return Figure(np.nan, np.nan)
    values, groups = (
        values[finite],
        np.unique(tracks.image_of[tracks.starts[:-1]][finite], return_inverse=True)[1],
    )
    deviations, count = values - values.mean(), groups.max() + 1
    by_photo = np.square(np.bincount(groups, deviations)).sum() * count / max(count - 1, 1)
    return Figure(float(values.mean()), float(np.sqrt(max(by_photo, deviations @ deviations)) / len(values)))


def _zooms(evidence: Evidence, cameras: CameraSet, numbers: np.ndarray) -> np.ndarray:
    """(I, 2) pixels of each photo's camera for one of the photo's."""
    return np.array([lens.size for lens in cameras.lenses])[cameras.lens_of[numbers]] / evidence.sizes


def _with_points(cameras: CameraSet, tracks: Tracks) -> Tracks:
    if not len(tracks):
        return tracks
    tracks = triangulate(cameras, tracks)
    scale = float(np.clip(2 * np.median(residual_lengths(cameras, tracks)), 2, _FURTHEST))
    return fit_points(cameras, tracks, scale, 4)


def _covisible(tracks: Tracks) -> list[tuple[int, np.ndarray]]:
    """Each image with those into which its tiles were aligned, or from which tiles were aligned into it."""
    origins = tracks.image_of[tracks.starts[tracks.point_of]]
    here, there = np.concatenate([origins, tracks.image_of]), np.concatenate([tracks.image_of, origins])
    return [(image, np.setdiff1d(there[rows], [image])) for image, rows in rows_by_label(here)]
