"""The one verifier of matches: the geometry of two photos."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.camera_models import SPHERICAL, model_names
from mvref.geometry.cameras import Camera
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
    matches: np.ndarray  # (M, 2) tentative ones
    is_inlier: np.ndarray  # (M,) all False if the photos do not overlap
    # From the first photo to the second: "F" and, if it has most inliers, "H" on pixels; or "E" on bearings.
    matrices: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def inliers(self) -> np.ndarray:
        return self.matches[self.is_inlier]


def pixel_size(*sizes: Size) -> float:
    """How many of these photos' pixels count as one in a threshold: keypoints of large photos are coarser."""
    return max(1.0, max(map(max, sizes)) / 1600)


def verify(
    keypoints0: np.ndarray,
    keypoints1: np.ndarray,
    matches: np.ndarray,
    pixel: float,
    cameras: Sequence[Camera] | None = None,
) -> TwoView:
    """Find the matches that fit one epipolar geometry. `pixel` is the photos' `pixel_size`.

    A pinhole's pixels are its bearings up to a linear map, so they need no calibration. Where `cameras` bend
    the epipolar lines, their bearings are tried too, and are taken unless the calibration proves wrong.
    """
    points0, points1 = keypoints0[matches[:, 0]].astype(float), keypoints1[matches[:, 1]].astype(float)
    # Watermarks, captions and the room around a turntable stay in place while the scene moves.
    moving = np.linalg.norm(points1 - points0, axis=1) > _STATIONARY * pixel
    duplicates = (~moving).sum() > _DUPLICATE_SHARE * min(len(keypoints0), len(keypoints1))
    rows, is_inlier = np.flatnonzero(moving | duplicates), np.zeros(len(matches), bool)
    if len(rows) >= MIN_INLIERS:
        points, error = (points0[rows], points1[rows]), _MAX_ERROR * pixel
        found = [_on_bearings(cameras, points, error)] if cameras else []
        fits, matrices = max([*found, _on_pixels(*points, error)], key=lambda fit: fit[0].sum())
        if fits.sum() >= max(MIN_INLIERS, _MIN_INLIER_SHARE * len(rows)):
            is_inlier[rows[fits]] = True
            return TwoView(matches, is_inlier, matrices)
    return TwoView(matches, is_inlier)


def _on_pixels(points0: np.ndarray, points1: np.ndarray, error: float) -> tuple[np.ndarray, dict]:
    fundamental, fits = _robustly(
        lambda how: cv2.findFundamentalMat(points0, points1, how, error, 0.999, 3000)
    )
    fits, matrices = (np.zeros(len(points0)), {}) if fundamental is None else (fits, {"F": fundamental})
    # Few trials will do: the homography matters only if most matches fit it.
    homography, on_plane = _robustly(
        lambda how: cv2.findHomography(points0, points1, how, error, maxIters=100)
    )
    if homography is not None and on_plane.sum() > _PLANAR_SHARE * fits.sum():
        fits, matrices["H"] = max(fits, on_plane, key=np.sum), homography
    return fits.ravel() > 0, matrices


def _on_bearings(
    cameras: Sequence[Camera], points: Sequence[np.ndarray], error: float
) -> tuple[np.ndarray, dict]:
    rays0, rays1 = (camera.bearings(pixels) for camera, pixels in zip(cameras, points, strict=True))
    usable = np.isfinite(rays0 + rays1).all(axis=1)
    bending = max(
        np.ptp(camera.focal_length * rays[:, :2] / np.maximum(rays[:, 2:], 1e-3) - pixels, axis=0).max()
        for camera, rays, pixels in zip(cameras, (rays0, rays1), points, strict=True)
    )
    if bending < error:
        return np.zeros_like(usable), {}
    angle = error / min(camera.focal_length for camera in cameras)
    options = pycolmap.RANSACOptions(max_error=angle, min_inlier_ratio=_MIN_INLIER_SHARE, confidence=0.999)
    options.min_num_trials, options.max_num_trials, options.random_seed = 10, 1000, 0
    if not (found := pycolmap.estimate_relative_pose(rays0[usable], rays1[usable], options)):
        return np.zeros_like(usable), {}
    usable[usable], pose = found["inlier_mask"], found["cam2_from_cam1"].matrix()
    return usable, {"E": np.cross(pose[:, 3], pose[:, :3].T).T}


def epipolar_angles(essential: np.ndarray, rays0: np.ndarray, rays1: np.ndarray) -> np.ndarray:
    """(M,) Sampson errors of unit bearings, in radians."""
    normals1, normals0 = rays0 @ essential.T, rays1 @ essential
    slopes = np.linalg.norm(np.hstack([normals0, normals1]), axis=1)
    return np.abs((rays1 * normals1).sum(axis=1)) / np.maximum(slopes, 1e-30)


def _robustly(estimate: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    try:
        return estimate(cv2.USAC_DEFAULT)
    except cv2.error:  # it fails one of its assertions on some degenerate pairs
        return estimate(cv2.RANSAC)


def only_rotated(
    points0: np.ndarray, points1: np.ndarray, size0: Size, size1: Size, tolerance: float = 1.0
) -> bool:
    """Whether a rotation of one camera of any kind about its centre explains nine in ten matches.

    A flat scene gives a homography too, but not one of this form. Focal lengths beyond three times the
    photo's edge are not tried, because their rotations look like steps sideways.
    """
    from scipy.optimize import minimize_scalar  # here, since refining cameras starts sooner without it

    edge = max(size0)
    sized = points0, (points1 - np.subtract(size1, 1) / 2) * edge / max(size1) + np.subtract(size0, 1) / 2

    def error(focal: float, model: str) -> float:
        camera = Camera.centred(model, size0, focal)
        rays0, rays1 = (np.nan_to_num(camera.bearings(points)) for points in sized)
        near = np.ones(len(rays0), bool)
        for _ in range(2):  # the second fit leaves out wrong matches that lay on their epipolar lines
            left, _, right = np.linalg.svd(rays1[near].T @ rays0[near])
            right[2] *= np.linalg.det(left @ right)  # no mirror image, as the rims of a dual fisheye are
            errors = camera.focal_length * np.linalg.norm(rays0 @ (left @ right).T - rays1, axis=1)
            near = errors <= np.quantile(errors, 0.9)
        return float(errors[near].max())

    def least_error(model: str, longest: float) -> float:
        bounds = 0.23 * edge, longest * edge
        return float(minimize_scalar(error, bounds=bounds, args=(model,), options={"xatol": 1e-4 * edge}).fun)

    tried = {"SIMPLE_PINHOLE": 3, "RADIAL_FISHEYE": 0.7}
    tried |= {SPHERICAL: 0.24} if size0[0] == 2 * size0[1] and SPHERICAL in model_names() else {}
    return any(least_error(*each) < tolerance * _ROTATION_ERROR * pixel_size(size0) for each in tried.items())
