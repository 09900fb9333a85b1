"""Which frame of a photo its keypoints were found in.

Detectors fire where a photo is more of a corner than it is nearby. So the points are laid over the photo at
many sizes and orientations, and the one at which they stand out is theirs.
"""

from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from mvref.io.images.pixels import turn_upright
from mvref.resolution import Size, reduce_image

EDGE = 640  # px, at which the photo is examined
LEAST_RESCALING = 0.012  # smaller changes of size are not told from a detector's bias
_MOST_POINTS, _FEWEST_POINTS = 1000, 20
# Scores are in standard errors. By chance, the best of a thousand frames reaches 3 to 5.
_FITS, _CERTAIN = 4.0, 6.0
_BETTER = 1.3  # times the score of the given points, however they are shifted
_STEP = 0.003  # between scales; it moves a point by 2 px at most
_NEAR = np.exp(_STEP * np.arange(-16, 17))[:, None, None]
_SHIFTS = np.array(list(product(np.arange(-4, 4.1), repeat=2)))[:, None]
_MATCHER_EDGES = np.array([*range(224, 2049, 32), 360, 518, 600, 720, 840, 1080, 1200])


class Frame(NamedTuple):
    fits: bool  # whether the points are seen to be this photo's, as they are given
    cause: str = ""  # what they are instead, if that is seen


def find_frame(photo: np.ndarray, size: Size, keypoints: np.ndarray) -> Frame:
    """The frame of `keypoints` in a grey `photo`, which may be reduced from `size`. A grid shows none."""
    points = keypoints[(np.abs(keypoints) < 1e6).all(axis=1)].astype(np.float32)
    points = points[:: len(points) // (2 * _MOST_POINTS) + 1]
    if len(points) > 2 and np.abs(points).max() < 1.1 and np.ptp(points) > 0.2:
        return Frame(False, "are all between -1 and 1: they must be in pixels, and not normalised")
    corners = _cornerness(reduce_image(photo, EDGE))
    zoom = np.divide(corners.shape[::-1], size)
    # Keypoints at one position count once. From here on, the first pixel's corner is at (0, 0).
    _, rows = np.unique(points.view(np.complex64), return_index=True)
    points = np.random.default_rng(0).permutation(points[rows])[:_MOST_POINTS] + 0.5
    if len(points) < _FEWEST_POINTS:
        return Frame(False)
    near = _scores(corners, points * zoom, _NEAR)
    if near.max() > _FITS and abs(_NEAR.flat[near.argmax()] - 1) < LEAST_RESCALING:
        return Frame(True)

    factors = _rescalings(points, size)
    scores = _scores(corners, points * zoom, factors[:, None])
    width, height = size / (best := factors[scores.argmax()])
    cause = f"were found at about {width:.0f} x {height:.0f}, a {'lower' if best.prod() > 1 else 'higher'}"
    causes = {scores.max(): f"{cause} resolution than its {size[0]} x {size[1]}: scale them to the photo"}
    for orientation in range(2, 9):
        score = _scores(turn_upright(corners, orientation), points * zoom.mean())[0]
        causes[score] = "were found in it as EXIF orientation rotates or mirrors it, and not as it is stored"
        if orientation == 5:
            causes[score] = "are (y, x), and must be (x, y)"
    shifted = _scores(corners, points * zoom + _SHIFTS).max()
    return Frame(False, causes[max(causes)] if max(causes) > max(_CERTAIN, _BETTER * shifted) else "")


def _cornerness(photo: np.ndarray) -> np.ndarray:
    """Shi and Tomasi's measure, compressed so that faint corners count, less its local mean."""
    strength = cv2.sqrt(cv2.sqrt(np.maximum(cv2.cornerMinEigenVal(photo, 5), 0)))
    return strength - cv2.blur(strength, (17, 17))


def _scores(corners: np.ndarray, points: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
    """(F,) t-statistics of the cornerness at `points * factors`, which broadcast to (F, N, 2)."""
    positions = points.astype(np.float32) * np.float32(factors) - 0.5
    values = cv2.remap(corners, positions.reshape(-1, *points.shape[-2:]), None, cv2.INTER_LINEAR)
    return values.mean(axis=1) * np.sqrt(values.shape[1]) / (values.std(axis=1) + 1e-6)


def _rescalings(points: np.ndarray, size: Size) -> np.ndarray:
    """(F, 2) factors that leave the points inside the photo: equal ones, and those from matchers' sizes."""
    largest = 1.02 * np.divide(size, np.maximum(np.percentile(points, 98, axis=0), 1e-3))
    equal = largest.min() * np.exp(-np.arange(0, np.log(4), _STEP))
    each_axis = np.divide(size, _MATCHER_EDGES[:, None]).T
    fitting = (f[(f <= most) & (f > 0.6 * most)] for f, most in zip(each_axis, largest, strict=True))
    factors = np.array([*zip(equal, equal, strict=True), *product(*fitting)])
    return factors[np.abs(factors - 1).max(axis=1) >= LEAST_RESCALING]
