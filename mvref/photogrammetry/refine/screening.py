"""Weeding out the wrong matches of weak pairs, by the given cameras.

A fundamental matrix has freedom enough to fit a few wrong matches beside twenty right ones, or a wholly wrong
pair on a repeating pattern. Where such a pair is all that connects two groups, the adjustment would
bend the model to fit them too.
"""

from collections.abc import Iterable

import numpy as np

from mvref.photogrammetry.adjustment.bundle import CameraSet, unit
from mvref.photogrammetry.check.matches import Pair, PhotoMatches

_STRONG = 100  # matches of a pair, which then outvote its wrong ones
_LEAST_MATCHES = 10
_WIDEST_ANGLE = np.radians(60)  # between the rays of a match; SIFT does not survive more
_LEAST_TOLERANCE = 2.0  # pixels of a reduced photo
_POSE_ERROR = 0.3  # radians; a loose prior, which only steadies the fit
_TOLERANCE = 5.0  # times the usual scatter


def screened(matches: PhotoMatches, cameras: CameraSet, pairs: Iterable[Pair]) -> dict[Pair, np.ndarray]:
    """The matches (M, 2) of each pair that is left."""
    kept, scatters = {}, {}
    for pair in pairs:
        found = matches.inliers[pair]
        if len(found) >= _STRONG:
            kept[pair] = found
            continue
        rays0, rays1 = map(np.nan_to_num, matches.rays(cameras, pair, found))
        if np.median((rays0 * rays1).sum(axis=1)) > np.cos(_WIDEST_ANGLE):
            pixel = matches.pixel_sizes[pair[1]] / cameras.camera(pair[1]).focal_length
            baseline = cameras.centres[pair[1]] - cameras.centres[pair[0]]
            scatters[pair] = epipolar_scatter(rays0, rays1, baseline) / pixel
    usual = np.median([np.median(scatter) for scatter in scatters.values()] or 0)
    for pair, scatter in scatters.items():
        fitting = scatter < max(_LEAST_TOLERANCE, _TOLERANCE * usual)
        if fitting.sum() >= max(_LEAST_MATCHES, len(fitting) / 2):
            kept[pair] = matches.inliers[pair][fitting]
    return kept


def epipolar_scatter(rays0: np.ndarray, rays1: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The angle of each second ray from its epipolar plane, less what errors of the two cameras explain.

    A rotation is fitted first. With the baseline's direction free from the start, wrong matches would fit.
    """
    normals = np.cross(rays0, unit(baseline))
    lengths = np.linalg.norm(normals, axis=1, keepdims=True) + 1e-9
    angles = (normals / lengths * rays1).sum(axis=1)
    by_rotation, by_baseline = np.cross(rays1, normals) / lengths, np.cross(rays1, rays0) / lengths
    residuals = angles - np.median(angles)
    for design in [by_rotation] * 4 + [np.hstack([by_rotation, by_baseline])] * 2:
        scale = 2 * np.median(np.abs(residuals)) + 1e-9
        weights = 1 / (1 + (residuals / scale) ** 2)
        ridge = (scale / _POSE_ERROR) ** 2 * np.eye(design.shape[1])
        weighted = design.T * weights**2
        residuals = angles - design @ np.linalg.solve(weighted @ design + ridge, weighted @ angles)
    return np.abs(residuals)
