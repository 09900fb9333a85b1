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
from mvref.photogrammetry.sfm import guesses
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.resolution import Size

_MODEL = "RADIAL_FISHEYE"
_ANGLES = np.radians(np.arange(1, 162, 8))  # from the axis to the photo's corner
_LEAST_ANGLE = np.radians(52)  # the distortion of a narrower one is left to the perspective models
_BETTER_FIT = 0.8  # the share of a pinhole's cost that a fisheye may have
_PAIRS, _MATCHES = (3, 10), (40, 300)  # the fewest that are needed, and the most that are tried

log = logging.getLogger(__name__)


def recognised(
    photos: ImageSet,
    options: ReconstructOptions,
    cameras: guesses.Cameras,
    views: Mapping[Pair, TwoView],
    keypoints: Callable[[str], np.ndarray],
) -> guesses.Cameras:
    """`cameras` with those of fisheyes replaced, or the same object if there are none."""
    asked = (options.camera_model or _MODEL).upper()
    if options.calibration is not None or not is_fisheye(asked):
        return cameras

    def matches(pair: Pair) -> tuple[list[np.ndarray], np.ndarray]:
        rows = np.resize(np.random.default_rng(0).permutation(len(views[pair].matches)), _MATCHES[1])
        points = [keypoints(name)[views[pair].matches[rows, side]] for side, name in enumerate(pair)]
        return points, views[pair].is_inlier[rows]

    kinds = {name: guesses.kind_of(photos, name) for name, c in cameras.items() if c.focal_length_idxs()}
    pairs, found = defaultdict(list), {}
    for pair, view in views.items():
        if view.is_inlier.sum() >= _MATCHES[0] and kinds.get(pair[0], 0) == kinds.get(pair[1]):
            pairs[kinds[pair[0]]].append(pair)
    for kind, among in pairs.items():
        among.sort(key=lambda pair: -views[pair].is_inlier.sum())
        # The pairs with the most matches have hardly moved, which any distortion explains.
        sample, name = among[: len(among) // 2 + _PAIRS[1]][:: len(among) // 2 // _PAIRS[1] + 1], among[0][0]
        is_stated = options.camera_model or "fish" in photos.exif(name).lens_model.lower()
        if len(sample) >= _PAIRS[0] or is_stated:
            points, inliers = map(np.array, zip(*map(matches, sample), strict=True))
            focal, cost = _best_fisheye(points, inliers, size := photos.size(name))
            if cost < (1 if is_stated else _BETTER_FIT):
                log.info("Taking %s and its like for a fisheye's photos, with f = %.0f px", name, focal)
                found[kind] = Camera.centred(asked, size, options.focal or focal)
    return guesses.changed(cameras, lambda name, _: found.get(kinds.get(name)), True) if found else cameras


def _best_fisheye(points: np.ndarray, inliers: np.ndarray, size: Size) -> tuple[float, float]:
    """Its focal length, and its cost over a pinhole's. `points` are (pairs, 2, matches, 2)."""
    corner = np.hypot(*size) / 2
    centred, pixel = (points - np.subtract(size, 1) / 2) / corner, pixel_size(size) / corner
    costs = np.array([_epipolar_cost(centred, inliers, angle, pixel) for angle in _ANGLES])
    best = int(costs[1:-1].argmin()) + 1
    curve = np.polyfit(_ANGLES[best - 1 : best + 2], costs[best - 1 : best + 2], 2)
    angle = np.clip(-curve[1] / (2 * curve[0]), _ANGLES[best - 1], _ANGLES[best + 1])
    return corner / angle, costs[best] / costs[0] if angle > _LEAST_ANGLE else np.inf


def _epipolar_cost(points: np.ndarray, inliers: np.ndarray, angle: float, pixel: float) -> float:
    """The mean robust Sampson error, under a matrix for each pair that is refitted from its `inliers`."""

    def bearings(points: np.ndarray) -> np.ndarray:
        angles = angle * np.linalg.norm(points, axis=-1, keepdims=True)
        return np.concatenate([points * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)

    rays = bearings(points)
    slopes = np.array([(bearings(points + step) - rays) / 1e-6 for step in 1e-6 * np.eye(2)])
    terms = (rays[:, 1, :, :, None] * rays[:, 0, :, None, :]).reshape(*inliers.shape, 9)
    weights = inliers.astype(float)
    for _ in range(6):
        matrix = np.linalg.eigh((weights[..., None] * terms).mT @ terms)[1][..., 0].reshape(-1, 3, 3)
        lines = np.stack([rays[:, 1] @ matrix, rays[:, 0] @ matrix.mT], axis=1)
        variances = np.square(np.einsum("psni,apsni->apsn", lines, slopes)).sum(axis=(0, 2)) + 1e-12
        squares = (terms @ matrix.reshape(-1, 9, 1))[..., 0] ** 2 / (variances * pixel**2)
        weights = 1 / (variances * (1 + squares / 4) ** 2)
    return float(np.mean(squares / (1 + squares))) + 1e-9
