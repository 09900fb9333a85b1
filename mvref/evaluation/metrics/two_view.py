"""Errors of matches, and of the pose or homography that RANSAC estimates: infinite if it finds none.

The definitions are those of glue-factory's `eval/utils.py` and `geometry/epipolar.py`.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.two_view import refit_essential, sampson_errors, transfer_errors
from mvref.resolution import Size

HOMOGRAPHY_SHORT_EDGE = 480  # the size at which glue-factory measures HPatches
_HOMOGRAPHY_THRESHOLD = 1.0  # RANSAC's, in pixels at that size
_FOCAL_LENGTH = 1000.0  # of the ideal camera through which estimators see the points; any would do
_CAMERA = {"model": "SIMPLE_PINHOLE", "width": 1, "height": 1, "params": [_FOCAL_LENGTH, 0, 0]}


def epipolar_errors(cameras: Sequence[PosedCamera], points: Sequence[np.ndarray]) -> np.ndarray:
    """A pair's Sampson distances, in the pixels of ideal pinhole cameras of the same focal lengths."""
    (first, second), (points0, points1) = cameras, points
    essential = np.cross(second.to_camera(first.centre[None])[0], (second.rotation @ first.rotation.T).T).T
    f0, f1 = first.camera.focal_length, second.camera.focal_length
    fundamental = np.diag([1 / f1, 1 / f1, 1]) @ essential @ np.diag([1 / f0, 1 / f0, 1])
    ideal = f0 * first.camera.unproject(points0)[:, :2], f1 * second.camera.unproject(points1)[:, :2]
    return sampson_errors(fundamental, *ideal)


def pose_error(found: np.ndarray | None, truth: np.ndarray) -> float:
    """The larger error of a (3, 4) pose's rotation and of its translation's line, in degrees."""
    if found is None or not np.isfinite(found).all() or not found[:, 3].any():
        return np.inf
    rotation = Rotation.from_matrix(found[:, :3] @ truth[:, :3].T).magnitude()
    sine, cosine = np.linalg.norm(np.cross(found[:, 3], truth[:, 3])), abs(found[:, 3] @ truth[:, 3])
    return float(np.degrees(max(rotation, np.arctan2(sine, cosine))))


def estimate_pose(
    estimator: str, planes0: np.ndarray, planes1: np.ndarray, threshold: float, seed: int
) -> np.ndarray | None:
    """A (3, 4) pose from (M, 2) points on each camera's plane z = 1, and a threshold on that plane."""
    usable = np.flatnonzero(np.isfinite(planes0).all(axis=1) & np.isfinite(planes1).all(axis=1))
    if len(rows := np.random.default_rng(seed).permutation(usable)) < 5:  # shuffled, as OpenCV takes no seed
        return None
    planes0, planes1 = planes0[rows], planes1[rows]
    pixels, max_error = (_FOCAL_LENGTH * planes0, _FOCAL_LENGTH * planes1), _FOCAL_LENGTH * threshold
    if estimator == "poselib":  # glue-factory's default
        import poselib

        options = {"max_epipolar_error": max_error, "seed": seed}
        return poselib.estimate_relative_pose(*pixels, _CAMERA, _CAMERA, options)[0].Rt
    if estimator == "opencv":  # plain RANSAC, as in the tables of SuperGlue and LoFTR
        essentials, mask = cv2.findEssentialMat(planes0, planes1, np.eye(3), cv2.RANSAC, 0.99999, threshold)
        if essentials is None:
            return None
        inliers = mask.ravel() > 0
    else:  # LO-RANSAC, and then least squares on its inliers
        camera = pycolmap.Camera(**_CAMERA)
        found = pycolmap.estimate_essential_matrix(*pixels, camera, camera, _ransac(max_error, seed))
        if found is None:
            return None
        inliers, pose = found["inlier_mask"], found["cam2_from_cam1"].matrix()
        essential = np.cross(pose[:, 3], pose[:, :3].T).T
        essentials = refit_essential(essential, planes0[inliers], planes1[inliers])
    # Of the poses that the one or more matrices allow, that with the most points in front.
    poses = [
        cv2.recoverPose(essential, planes0[inliers], planes1[inliers], np.eye(3), distanceThresh=1e9)
        for essential in essentials.reshape(-1, 3, 3)
    ]
    count, rotation, translation, *_ = max(poses, key=lambda pose: pose[0])
    return np.hstack([rotation, translation]) if count else None


def homography_error(
    truth: np.ndarray, points0: np.ndarray, points1: np.ndarray, sizes: tuple[Size, Size], seed: int
) -> float:
    """The mean error of the first image's corners in the second, at a short edge of HOMOGRAPHY_SHORT_EDGE."""
    usable = np.isfinite(points0).all(axis=1) & np.isfinite(points1).all(axis=1)
    if usable.sum() < 4:
        return np.inf
    pixel = min(sizes[1]) / HOMOGRAPHY_SHORT_EDGE
    options = _ransac(_HOMOGRAPHY_THRESHOLD * pixel, seed)
    found = pycolmap.estimate_homography_matrix(points0[usable], points1[usable], options)
    if found is None:
        return np.inf
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * sizes[0] - 0.5
    mapped = corners @ truth[:, :2].T + truth[:, 2]
    error = transfer_errors(found["H"], corners, mapped[:, :2] / mapped[:, 2:]).mean() / pixel
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def _ransac(threshold: float, seed: int) -> pycolmap.RANSACOptions:
    options = pycolmap.RANSACOptions(max_error=threshold, min_inlier_ratio=0.01, confidence=0.9999)
    options.min_num_trials, options.max_num_trials, options.random_seed = 100, 10_000, seed
    return options
