"""What a pair's epipolar geometry says of its matches: which may be right, and which shapes they can have."""

from typing import NamedTuple

import cv2
import numpy as np

_LEAST_INLIERS = 10
_SAMPLE = 500
# How a surface may be stretched and sheared along the epipolar line, against one that faces both cameras.
TILTS = ((1, 0), (0.55, 0), (1.8, 0), (1, 0.5), (1, -0.5))


class EpipolarLines(NamedTuple):
    """A step d0 from a match's first point leads to a step d1 with `normals @ d1 == gradients @ d0`."""

    normals: np.ndarray  # (M, 2) of the lines in the second image, of unit length
    gradients: np.ndarray  # (M, 2)
    distances: np.ndarray  # (M,) of the second points from their lines

    def shapes(self, stretch: float, shear: float) -> np.ndarray:
        """(M, 2, 2). Across the line the geometry fixes a shape, and along it the surface's tilt does."""
        along0, along1 = (vectors[:, ::-1] * [1, -1] for vectors in (self.gradients, self.normals))
        free = stretch * along0 + shear * self.gradients
        return self.normals[:, :, None] * self.gradients[:, None] + along1[:, :, None] * free[:, None]


def epipolar_lines(
    points0: np.ndarray, points1: np.ndarray, voters: np.ndarray, tolerance: float
) -> EpipolarLines | None:
    """From the (M,) bool `voters`; None unless most of them agree."""
    rows = np.flatnonzero(voters)[:: voters.sum() // _SAMPLE + 1]
    if len(rows) < _LEAST_INLIERS:
        return None
    try:
        matrix, inliers = cv2.findFundamentalMat(
            points0[rows], points1[rows], cv2.USAC_FAST, tolerance, 0.99, 200
        )
    except cv2.error:  # it asserts that the points are not degenerate
        return None
    if matrix is None or inliers.sum() < max(_LEAST_INLIERS, len(rows) / 2):
        return None
    lines0, lines1 = points1 @ matrix[:2] + matrix[2], points0 @ matrix[:, :2].T + matrix[:, 2]
    lengths = np.linalg.norm(lines1[:, :2], axis=1, keepdims=True) + 1e-30
    lines0, lines1 = lines0 / lengths, lines1 / lengths
    distances = np.abs((lines1[:, :2] * points1).sum(axis=1) + lines1[:, 2])
    return EpipolarLines(lines1[:, :2], -lines0[:, :2], distances)
