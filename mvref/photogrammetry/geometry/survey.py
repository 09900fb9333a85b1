"""Fitting a model to measured positions: those of its cameras, or of points that are marked in its photos."""

from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from mvref.geometry.cameras import PosedCamera
from mvref.photogrammetry.geometry.level import Up
from mvref.photogrammetry.geometry.world import World

GPS_ERROR = 2.0  # metres by which a sound position may be off
_TRIALS, _LEAST_FOR_OUTLIERS = 300, 5
_OUTLIER = 4  # times the median error
_INDEPENDENT = 10  # errors of GPS drift slowly, so more positions than these add little
_LEAST_DOUBT = np.radians(2)  # of a level that was found from the photos
_LEAST_PARALLAX = np.radians(0.5)
_LEAST_WIDTH = 0.02  # of their length: points that are nearer to one line leave the rotation about it open
_HEIGHT_ROUNDS = 200


class Intersection(NamedTuple):
    point: np.ndarray  # (3,)
    marks: int
    error: float  # the largest of a mark, in px
    deviation: float  # how far errors of one pixel move the point


def spreads(points: np.ndarray) -> tuple[float, bool]:
    """The deviation of two or more points along their longest axis, and whether they are off that line."""
    length, width = np.linalg.svdvals(points - points.mean(axis=0))[:2] / np.sqrt(len(points))
    return float(length), bool(width > _LEAST_WIDTH * length)


def fit_control(given: np.ndarray, measured: np.ndarray, limit: float, up: Up) -> tuple[World, np.ndarray]:
    """As `fit_positions`, with a `limit` on errors in the unit of `given`, and heights that may be NaN.

    Those are taken from the fit to the others or, if the others leave the tilt open, from `up`.
    """
    known, filled, levels = np.isfinite(measured[:, 2]), measured.copy(), given @ up.direction
    variances = np.nansum(np.ma.masked_invalid(measured).var(axis=0)), given.var(axis=0).sum() or 1
    tolerance = limit * np.sqrt(variances[0] / variances[1])
    if known.sum() > 2 and spreads(given[known])[1]:
        world, inliers = fit_positions(given[known], measured[known], tolerance)
        if known.all():
            return world, inliers
        filled[~known, 2] = world.move(given[~known])[:, 2]
        inliers = fit_positions(given, filled, tolerance)[1]
        for _ in range(_HEIGHT_ROUNDS):
            world = _similarity(given[inliers], filled[inliers], None, 0)
            filled[~known, 2] = world.move(given[~known])[:, 2]
        return world, inliers
    if not known.all():
        flat = given - np.outer(levels, up.direction)
        levels = levels * np.sqrt(measured[:, :2].var(axis=0).sum() / (flat.var(axis=0).sum() or 1))
        filled[~known, 2] = levels[~known] + (measured[:, 2] - levels)[known].sum() / max(known.sum(), 1)
    return fit_positions(given, filled, tolerance)


def fit_positions(
    given: np.ndarray, measured: np.ndarray, tolerance: float, up: Up | None = None
) -> tuple[World, np.ndarray]:
    """The similarity from `given` (N, 3) to `measured`, and which of them are inliers.

    An error of up to `tolerance` is never an outlier. `up` settles the tilt that the positions leave open, as
    those along one street do.
    """
    inliers = np.ones(len(given), bool)

    def errors(rows: np.ndarray, noise: float) -> np.ndarray:
        world = _similarity(given[rows], measured[rows], up, noise)
        return np.linalg.norm(world.move(given) - measured, axis=1)

    if len(given) >= _LEAST_FOR_OUTLIERS:
        if comb(len(given), 3) <= _TRIALS:
            triples = np.array(list(combinations(range(len(given)), 3)))
        else:
            triples = np.random.default_rng(0).integers(len(given), size=(_TRIALS, 3))
        rank = len(given) // 2 + 1  # the median of those that were not fitted
        found = min((errors(rows, tolerance) for rows in triples), key=lambda m: np.partition(m, rank)[rank])
        for _ in range(3):
            inliers = found <= max(_OUTLIER * np.partition(found, rank)[rank], tolerance)
            found = errors(inliers, tolerance)
    noise = np.sqrt(np.mean(errors(inliers, tolerance)[inliers] ** 2))
    return _similarity(given[inliers], measured[inliers], up, max(noise, tolerance / 10)), inliers


def _similarity(given: np.ndarray, measured: np.ndarray, up: Up | None, noise: float) -> World:
    """Umeyama's similarity, with `up` as one more pair of directions."""
    old, new = given - given.mean(axis=0), measured - measured.mean(axis=0)
    ratio = np.linalg.norm(new) / (np.linalg.norm(old) or 1)
    products = ratio * new.T @ old
    if up is not None:
        weight = noise**2 * max(1, len(given) / _INDEPENDENT) / max(up.doubt, _LEAST_DOUBT) ** 2
        products[2] += weight * up.direction
    left, _, right = np.linalg.svd(products)
    rotation = left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right
    scale = float(np.sum(new * (old @ rotation.T)) / (np.sum(old**2) or 1))
    return World(rotation, measured.mean(axis=0) - scale * rotation @ given.mean(axis=0), scale)


def intersect(cameras: Sequence[PosedCamera], pixels: np.ndarray) -> Intersection | None:
    """The point that the cameras show at these pixels (N, 2), if their rays meet."""
    marks = list(zip(cameras, pixels, strict=True))
    rays = np.array([c.camera.bearings(pixel[None])[0] @ c.rotation for c, pixel in marks])
    if len(rays) < 2 or not np.isfinite(rays).all():
        return None
    if np.abs(rays @ rays.T).min() > np.cos(_LEAST_PARALLAX):
        return None
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    centres = np.array([camera.centre for camera in cameras])
    point = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, centres))
    error = np.max([np.linalg.norm(c.camera.difference(c.project(point[None]), p)) for c, p in marks])
    pixel = np.mean([np.linalg.norm(point - c.centre) / c.camera.focal_length for c in cameras])
    deviation = pixel / np.sqrt(np.linalg.eigvalsh(across.sum(axis=0))[0])
    return Intersection(point, len(rays), float(error), float(deviation)) if np.isfinite(error) else None
