"""Random homographies, and resampling an image through one."""

import math

import cv2
import numpy as np

from mvref.training.augmentation import Augmentation


def random_homography(rng: np.random.Generator, ranges: Augmentation, strength: float) -> np.ndarray:
    """A homography that fixes the origin, so that its upper 2 x 2 block is its Jacobian there."""
    angle, zoom, tilt, *perspective = strength * rng.uniform(-1, 1, 5) * rng.random(5)
    axis = rotation(rng.uniform(0, math.pi))
    stretch = axis @ np.diag([ranges.tilt ** (tilt / 2), ranges.tilt ** (-tilt / 2)]) @ axis.T
    homography = affine(ranges.scale**zoom * rotation(math.radians(ranges.rotation) * angle) @ stretch)
    homography[2, :2] = np.multiply(perspective, ranges.perspective)
    return homography


def random_offset(rng: np.random.Generator, ranges: Augmentation) -> np.ndarray:
    return ranges.offset * rng.random() ** ranges.offset_power * rotation(rng.uniform(0, 2 * math.pi))[0]


def random_spin(rng: np.random.Generator) -> np.ndarray:
    return rotation(rng.uniform(0, 2 * math.pi)) * [1, 1 if rng.random() < 0.5 else -1]


def rotation(angle: float) -> np.ndarray:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def affine(linear: np.ndarray | None = None, shift: np.ndarray | None = None) -> np.ndarray:
    matrix = np.eye(3)
    if linear is not None:
        matrix[:2, :2] = linear
    if shift is not None:
        matrix[:2, 2] = shift
    return matrix


def warp(
    image: np.ndarray, point: np.ndarray, homography: np.ndarray, to: np.ndarray, size: int
) -> np.ndarray:
    """A square picture of `image`, warped about `point`, which lands at `to`."""
    (a, b), (c, d) = homography[:2, :2]
    scale = math.sqrt(abs(a * d - b * c))
    if scale < 0.7:  # beyond this, interpolation alone would alias
        image = cv2.GaussianBlur(image, (0, 0), 0.35 * math.sqrt(1 / scale**2 - 1))
    matrix = affine(shift=to) @ homography @ affine(shift=-point)
    return cv2.warpPerspective(image, matrix, (size, size), borderMode=cv2.BORDER_REFLECT_101)
