"""Telling the matches that only COLMAP's RANSAC rejected from those that the user did.

RANSAC judged the keypoints before refinement, so some of its outliers are right matches between poorly
placed keypoints. Left out of the refinement, their two ends drift apart, and the model loses observations.
A user's rejections must stand, though. COLMAP keeps the inliers of whichever model has the most, so its
verdict on a pair never holds fewer matches than fit the stored F. If any pair's does, or the
verification shows another sign of a filter or of another program, no rejected match is used at all.
"""

from typing import NamedTuple

import numpy as np

from mvref.geometry.two_view import sampson_errors

TOLERANCE = 4.0  # COLMAP's default, in pixels: of the epipolar error, and of a match that stands still
LEAST_INLIERS = 15  # COLMAP's default
_ROUNDING = 0.01  # pixels
_SINGLE_MODEL_CONFIGS = (2, 3, 4, 5, 6)  # from calibrated to planar or panoramic


class Verdict(NamedTuple):
    config: object
    fundamental: np.ndarray | None
    matches: np.ndarray  # (V, 2) int32


def ransac_outliers(
    tentative: np.ndarray, points0: np.ndarray, points1: np.ndarray, verdict: Verdict | None
) -> np.ndarray | None:
    """A verified pair's outliers, (M, 2); None if the verdict is not as COLMAP would have left it.

    The points are the ends of the tentative matches, in COLMAP's pixels.
    """
    none = tentative[:0]
    if verdict is None:
        return none if len(tentative) < LEAST_INLIERS else None
    count = len(verdict.matches)
    if count and verdict.config not in _SINGLE_MODEL_CONFIGS:
        return none
    if verdict.fundamental is None:
        return None if count else none
    with np.errstate(all="ignore"):
        inliers = int((sampson_errors(verdict.fundamental, points0, points1) < TOLERANCE - _ROUNDING).sum())
        # An overlay's matches are filtered before RANSAC, which leaves no other trace.
        moves = np.linalg.norm(points1 - points0, axis=1) > TOLERANCE
    if not count:
        return none if inliers < LEAST_INLIERS else None
    is_verified = np.isin(_keys(tentative), _keys(verdict.matches))
    if not count / 2 <= inliers <= count or is_verified.sum() != count:
        return None
    return tentative[~is_verified & moves]


def _keys(matches: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matches).view(np.int64).ravel()
