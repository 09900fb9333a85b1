"""Ground-truth cameras: a COLMAP model, or the `.camera` files of Strecha et al. (CVPR 2008)."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import find_model
from mvref.io.text import read_text


def read_numbers(path: Path, what: str, count: int) -> np.ndarray:
    """A text file of finite numbers, however they are spaced."""
    words = " ".join(line.partition("#")[0] for line in read_text(path).splitlines()).split()
    if len(words) != count:
        raise InputError(f"{path}: not {what}: it holds {len(words)} numbers, not {count}")
    return as_numbers(words, f"{path}: not {what}")


def as_numbers(words: list[str], where: str) -> np.ndarray:
    try:
        values = np.array(words, float)
    except ValueError as error:
        raise InputError(f"{where}: {str(error)[:200]}") from error
    if not np.isfinite(values).all():
        raise InputError(f"{where}: a number is not finite")
    return values


def read_camera_file(path: Path) -> PosedCamera:
    """K with pixel centres at integers, three zeros, the camera-to-world rotation, the centre, the size."""
    values = read_numbers(path, "a camera", 26)
    calibration, world_from_cam, centre = values[:9].reshape(3, 3), values[12:21].reshape(3, 3), values[21:24]
    if not np.allclose(world_from_cam.T @ world_from_cam, np.eye(3), atol=0.02) or (
        np.linalg.det(world_from_cam) < 0
    ):
        raise InputError(f"{path}: not a camera: rows 5 to 7 are not a rotation")
    rotation = Rotation.from_matrix(world_from_cam.T).as_matrix()  # the files round it to six digits
    camera = Camera.from_matrix(calibration, (int(values[24]), int(values[25])))
    return PosedCamera(camera, np.column_stack([rotation, -rotation @ centre]))


def read_model_cameras(folder: Path) -> tuple[dict[str, PosedCamera], dict[str, np.ndarray]]:
    """By image name: its camera, and the ids of the points that it sees."""
    records = find_model(folder).records()
    images = records.images
    return (
        {image.name: PosedCamera(records.cameras[image.camera_id], image.cam_from_world) for image in images},
        {image.name: image.point_ids[image.point_ids >= 0] for image in images},
    )
