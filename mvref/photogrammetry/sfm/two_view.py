"""The geometry of two photos, from their matches alone.

No camera is needed, so a pair is verified once however the photos turn out to share their lenses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from mvref.resolution import Size

MIN_INLIERS = 15  # COLMAP's
_MIN_INLIER_SHARE = 0.25  # of the tentative matches, as in COLMAP
_PLANAR_SHARE = 0.8  # of the inliers that one homography explains, as in COLMAP
_MAX_ERROR = 3.0  # in units of `pixel_size`, as are the next two
_STATIONARY = 0.5
_ROTATION_ERROR = 1.5
_DUPLICATE_SHARE = 0.3  # of the keypoints; if more stay in place, the camera did too


@dataclass(frozen=True)
class TwoView:
    """Matrices map from the first photo to the second, in the pixels of the points that were given."""

    matches: np.ndarray  # (M, 2) tentative ones
    is_inlier: np.ndarray  # (M,) all False if the photos do not overlap
    fundamental: np.ndarray  # (3, 3), zero if there is none
    homography: np.ndarray  # (3, 3), zero unless it explains most inliers

    @property
    def inliers(self) -> np.ndarray:
        return self.matches[self.is_inlier]


def pixel_size(*sizes: Size) -> float:
    """How many of these photos' pixels count as one in a threshold: keypoints of large photos are coarser."""
    return max(1.0, max(map(max, sizes)) / 1600)


def verify(keypoints0: np.ndarray, keypoints1: np.ndarray, matches: np.ndarray, pixel: float) -> TwoView:
    """Find the matches that one epipolar geometry explains. `pixel` is the photos' `pixel_size`."""
    none = np.zeros((3, 3))
    unrelated = TwoView(matches, np.zeros(len(matches), bool), none, none)
    points0, points1 = keypoints0[matches[:, 0]].astype(float), keypoints1[matches[:, 1]].astype(float)
    # Watermarks, captions and the room around a turntable stay in place while the scene moves.
    moving = np.linalg.norm(points1 - points0, axis=1) > _STATIONARY * pixel
    duplicates = (~moving).sum() > _DUPLICATE_SHARE * min(len(keypoints0), len(keypoints1))
    rows = np.flatnonzero(moving | duplicates)
    if len(rows) < MIN_INLIERS:
        return unrelated
    points0, points1, error = points0[rows], points1[rows], _MAX_ERROR * pixel

    fundamental, fits = _robustly(
        lambda how: cv2.findFundamentalMat(points0, points1, how, error, 0.999, 3000)
    )
    fits = np.zeros(len(rows), bool) if fundamental is None else fits.ravel() > 0
    # Few trials will do: the homography matters only if most matches fit it.
    homography, on_plane = _robustly(
        lambda how: cv2.findHomography(points0, points1, how, error, maxIters=100)
    )
    if homography is None or on_plane.sum() <= _PLANAR_SHARE * fits.sum():
        homography = none
    elif on_plane.sum() > fits.sum():
        fits = on_plane.ravel() > 0
    if fits.sum() < max(MIN_INLIERS, _MIN_INLIER_SHARE * len(rows)):
        return unrelated
    is_inlier = np.zeros(len(matches), bool)
    is_inlier[rows[fits]] = True
    return TwoView(matches, is_inlier, none if fundamental is None else fundamental, homography)


def _robustly(estimate: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    try:
        return estimate(cv2.USAC_DEFAULT)
    except cv2.error:  # it fails an assertion of its own on some degenerate pairs
        return estimate(cv2.RANSAC)


def only_rotated(
    points0: np.ndarray, points1: np.ndarray, size0: Size, size1: Size, tolerance: float = 1.0
) -> bool:
    """Whether a rotation of one lens about its centre explains nine in ten of the matched points.

    A flat scene gives a homography too, but not one of this form. Focal lengths beyond three times the
    photo's edge are not tried, because their rotations look like steps sideways.
    """
    from scipy.optimize import minimize_scalar  # here, since refining cameras starts sooner without it

    edge = max(size0)
    centred0 = points0 - np.subtract(size0, 1) / 2
    centred1 = (points1 - np.subtract(size1, 1) / 2) * edge / max(size1)

    def error(focal: float) -> float:
        rays0, rays1 = (np.column_stack([xy, np.full(len(xy), focal)]) for xy in (centred0, centred1))
        rays0, rays1 = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (rays0, rays1))
        near = np.ones(len(rays0), bool)
        for _ in range(2):  # the second fit leaves out wrong matches that lay on their epipolar lines
            left, _, right = np.linalg.svd(rays1[near].T @ rays0[near])
            errors = focal * np.linalg.norm(rays0 @ (left @ right).T - rays1, axis=1)
            near = errors <= np.quantile(errors, 0.9)
        return float(errors[near].max())

    best = minimize_scalar(error, bounds=(0.25 * edge, 3 * edge), options={"xatol": 1e-3 * edge})
    return bool(best.fun < tolerance * _ROTATION_ERROR * pixel_size(size0))
