"""Recognising a fisheye from its matches, with a first focal length.

Only under the right distortion does a fundamental matrix fit a pair's matches. So each camera is tried as an
equidistant fisheye of several widths, the narrowest of which is a pinhole. The matrix absorbs the rest of the
intrinsics, and an ordinary camera's slight distortion fits a narrow fisheye.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from mvref.geometry.camera_models import is_fisheye
from mvref.geometry.cameras import Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.matching.two_view import TwoView, pixel_size
from mvref.photogrammetry.sfm import lenses
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.resolution import Size

_MODEL = "RADIAL_FISHEYE"
_ANGLES = np.radians(np.arange(1, 162, 8))  # from the axis to the photo's corner
_LEAST_ANGLE = np.radians(52)  # the distortion of a narrower one is left to the perspective models
_BETTER_FIT = 0.8  # the share of a pinhole's cost that a fisheye may have
_PAIRS, _MATCHES = 10, (40, 300)  # that are tried; the fewest inliers of a pair, and the most matches

log = logging.getLogger(__name__)


def recognised(
    photos: ImageSet,
    options: ReconstructOptions,
    cameras: lenses.Cameras,
    views: Mapping[Pair, TwoView],
    keypoints: Callable[[str], np.ndarray],
) -> lenses.Cameras:
    """`cameras` with those of fisheyes replaced, or the same object if there are none."""
    asked = (options.camera_model or _MODEL).upper()
    if options.calibration is not None or not is_fisheye(asked):
        return cameras
    kinds = {name: lenses.kind_of(photos, name) for name, c in cameras.items() if c.focal_length_idxs()}
    pairs, found = defaultdict(list), {}
    for pair, view in views.items():
        if view.is_inlier.sum() >= _MATCHES[0] and kinds.get(pair[0], 0) == kinds.get(pair[1]):
            pairs[kinds[pair[0]]].append(pair)
    for kind, among in pairs.items():
        among.sort(key=lambda pair: -views[pair].is_inlier.sum())
        # The pairs with the most matches have hardly moved, which any distortion explains.
        sample, matches = among[: len(among) // 2 + _PAIRS][:: len(among) // 2 // _PAIRS + 1], []
        for pair in sample:
            rows = np.resize(np.random.default_rng(0).permutation(len(views[pair].matches)), _MATCHES[1])
            points = [keypoints(name)[views[pair].matches[rows, side]] for side, name in enumerate(pair)]
            matches.append((points, views[pair].is_inlier[rows]))
        name = sample[0][0]
        is_stated = bool(options.camera_model) or "fish" in photos.exif(name).lens_model.lower()
        points, inliers = map(np.array, zip(*matches, strict=True))
        if focal := _focal_length(points, inliers, photos.size(name), is_stated):
            log.info(
                "%s and the photos like it are a fisheye's, with a focal length near %.0f px", name, focal
            )
            found[kind] = Camera.centred(asked, photos.size(name), options.focal or focal)
    if not found:
        return cameras
    return {
        name: found[kinds[name]].to_colmap(camera.camera_id) if kinds.get(name) in found else camera
        for name, camera in cameras.items()
    }


def _focal_length(points: np.ndarray, inliers: np.ndarray, size: Size, is_stated: bool) -> float | None:
    """That of the fisheye which fits best, if one does. `points` are (pairs, 2, matches, 2)."""
    corner = np.hypot(*size) / 2
    centred = (points - np.subtract(size, 1) / 2) / corner
    costs = np.array(
        [_epipolar_cost(centred, inliers, angle, pixel_size(size) / corner) for angle in _ANGLES]
    )
    best = int(costs[1:-1].argmin()) + 1
    curve = np.polyfit(_ANGLES[best - 1 : best + 2], costs[best - 1 : best + 2], 2)
    angle = np.clip(-curve[1] / (2 * curve[0]), _ANGLES[best - 1], _ANGLES[best + 1])
    is_fisheye = angle > _LEAST_ANGLE and costs[best] < (1 if is_stated else _BETTER_FIT) * costs[0]
    return float(corner / angle) if is_fisheye else None


def _epipolar_cost(points: np.ndarray, inliers: np.ndarray, angle: float, pixel: float) -> float:
    """The mean robust Sampson error, under a matrix for each pair that is refitted from its `inliers`."""

    def bearings(points: np.ndarray) -> np.ndarray:
        angles = angle * np.linalg.norm(points, axis=-1, keepdims=True)
        return np.concatenate([points * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)

    rays = bearings(points)
    slopes = [(bearings(points + step) - rays) / 1e-6 for step in 1e-6 * np.eye(2)]
    terms = (rays[:, 1, :, :, None] * rays[:, 0, :, None, :]).reshape(*inliers.shape, 9)
    weights = inliers.astype(float)
    for _ in range(6):
        matrix = np.linalg.eigh((weights[..., None] * terms).mT @ terms)[1][..., 0].reshape(-1, 3, 3)
        lines = np.stack([rays[:, 1] @ matrix, rays[:, 0] @ matrix.mT], axis=1)
        variances = (
            sum(np.einsum("psni,psni->psn", lines, slope) ** 2 for slope in slopes).sum(axis=1) + 1e-12
        )
        squares = (terms @ matrix.reshape(-1, 9, 1))[..., 0] ** 2 / (variances * pixel**2)
        weights = 1 / (variances * (1 + squares / 4) ** 2)
    return float(np.mean(squares / (1 + squares)))
