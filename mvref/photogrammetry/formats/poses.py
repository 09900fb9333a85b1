"""Poses as programs store them: matrices of rounded numbers, which must be checked and made rigid."""

import numpy as np

from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model_records import number_fault

OPENGL_AXES = np.array([1, -1, -1])  # x right, y up and z backward, as multiples of COLMAP's
ROTATION_TOLERANCE = 5e-3  # allows for three decimals


def cam_from_world(axes: np.ndarray, centre: np.ndarray, what: str) -> np.ndarray:
    """(3, 4), from the camera's axes in the world, as columns, and its centre. Raises ValueError."""
    if fault := number_fault(axes) or number_fault(centre):
        raise ValueError(f"its {what} holds {fault}")
    left, scales, right = np.linalg.svd(axes)
    if np.abs(scales - 1).max() > ROTATION_TOLERANCE:
        stretch = scales[np.abs(scales - 1).argmax()]
        raise ValueError(f"its {what} is no rotation: it scales lengths by {stretch:.4g}")
    rotation = (left @ right).T
    if np.linalg.det(rotation) < 0:
        raise ValueError(f"its {what} is no rotation: it mirrors, as when only one axis is negated")
    return np.column_stack([rotation, -rotation @ centre])


def from_camera_to_world(matrix: np.ndarray, what: str, axes: np.ndarray | int = 1) -> np.ndarray:
    """As `cam_from_world`, from a 3 x 4 or 4 x 4 matrix."""
    if fault := number_fault(matrix):
        raise ValueError(f"its {what} holds {fault}")
    if len(matrix) == 4 and np.abs(matrix[3] - (0, 0, 0, 1)).max() > ROTATION_TOLERANCE:
        raise ValueError(f"the last row of its {what} is not 0, 0, 0, 1; is it transposed?")
    return cam_from_world(matrix[:3, :3] * axes, matrix[:3, 3], what)


def camera_to_world(camera: PosedCamera, axes: np.ndarray | int = 1) -> np.ndarray:
    """(4, 4)."""
    return np.vstack([np.column_stack([camera.rotation.T * axes, camera.centre]), [0, 0, 0, 1]])


def has_moved(old: PosedCamera, new: PosedCamera) -> bool:
    """By more than rounding. A pose that has not is written back as it was spelt."""
    scale = max(1, np.abs(old.cam_from_world).max())
    return not np.allclose(old.cam_from_world, new.cam_from_world, rtol=0, atol=1e-13 * scale)
