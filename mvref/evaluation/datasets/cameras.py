"""Reference cameras: COLMAP's text model, as ETH3D uses it, and the `.camera` files of surveyed scenes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.text import read_text


@dataclass(frozen=True)
class Intrinsics:
    model: str  # COLMAP's name for it
    size: tuple[int, int]
    params: tuple[float, ...]  # in COLMAP's pixels: the first one's centre is at 0.5


@dataclass(frozen=True)
class KnownCamera:
    intrinsics: Intrinsics
    cam_from_world: np.ndarray  # (3, 4), metres
    point_ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # of the points it sees

    @property
    def centre(self) -> np.ndarray:
        return -self.cam_from_world[:, :3].T @ self.cam_from_world[:, 3]

    def colmap_camera(self) -> Any:
        return _colmap_camera(self.intrinsics)

    def colmap_pose(self) -> Any:
        return pycolmap.Rigid3d(self.cam_from_world)


def read_numbers(path: Path, what: str, count: int) -> np.ndarray:
    """A text file of finite numbers, however they are spaced."""
    words = " ".join(line.partition("#")[0] for line in read_text(path).splitlines()).split()
    with _parsing(path, what):
        if len(words) != count:
            raise ValueError(f"it holds {len(words)} numbers, not {count}")
        return _finite(words)


def read_surveyed_camera(path: Path) -> KnownCamera:
    """K with pixel centres at integers, three zeros, the camera-to-world rotation, the centre, the size."""
    values = read_numbers(path, "a surveyed camera", 26)
    (fx, _, cx), (_, fy, cy) = values[:6].reshape(2, 3).tolist()
    with _parsing(path, "a surveyed camera"):
        rotation = Rotation.from_matrix(values[12:21].reshape(3, 3).T).as_matrix()
    intrinsics = Intrinsics("PINHOLE", (int(values[24]), int(values[25])), (fx, fy, cx + 0.5, cy + 0.5))
    return KnownCamera(intrinsics, np.column_stack([rotation, -rotation @ values[21:24]]))


def read_text_model(folder: Path) -> dict[str, KnownCamera]:
    """Each image's camera, by name."""
    intrinsics = {}
    for number, line in _lines(path := folder / "cameras.txt"):
        with _parsing(f"{path}, line {number}", "a camera"):
            camera_id, model, width, height, *params = line.split()
            intrinsics[camera_id] = Intrinsics(
                model, (int(width), int(height)), tuple(_finite(params).tolist())
            )
            if not _colmap_camera(intrinsics[camera_id]).verify_params():
                raise ValueError(f"{model} does not take {len(params)} parameters")
    cameras: dict[str, KnownCamera] = {}
    name = None  # of the image whose points may follow
    for number, line in _lines(path := folder / "images.txt"):
        with _parsing(f"{path}, line {number}", "an image or its points"):
            words = line.split()
            if name and len(words) % 3 == 0 and words[-1].lstrip("-").isdigit():
                ids = np.array(words[2::3], np.int64)
                cameras[name] = KnownCamera(
                    cameras[name].intrinsics, cameras[name].cam_from_world, ids[ids >= 0]
                )
                name = None
                continue
            _, w, x, y, z, tx, ty, tz, camera_id, name = line.split(maxsplit=9)
            if camera_id not in intrinsics:
                raise ValueError(f"cameras.txt has no camera {camera_id}")
            rotation = Rotation.from_quat(_finite([x, y, z, w])).as_matrix()
            cameras[name] = KnownCamera(
                intrinsics[camera_id], np.column_stack([rotation, _finite([tx, ty, tz])])
            )
    if not cameras:
        raise InputError(f"{path}: it lists no images")
    return cameras


def _colmap_camera(intrinsics: Intrinsics) -> Any:
    if intrinsics.model not in pycolmap.CameraModelId.__members__:
        raise ValueError(f"COLMAP has no camera model {intrinsics.model}")
    width, height = intrinsics.size
    return pycolmap.Camera(
        model=intrinsics.model,
        width=width,
        height=height,
        params=intrinsics.params,
        has_prior_focal_length=True,
    )


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    lines = enumerate((line.strip() for line in read_text(path).splitlines()), start=1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def _finite(words: list[str]) -> np.ndarray:
    values = np.array(words, float)
    if not np.isfinite(values).all():
        raise ValueError("a number is not finite")
    return values


@contextmanager
def _parsing(place: object, what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{place}: not {what}: {str(error).splitlines()[0][:200]}") from error
