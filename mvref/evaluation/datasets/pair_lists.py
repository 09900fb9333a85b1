"""The files in which MegaDepth-1500 and ScanNet-1500 are handed round."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.datasets.cameras import as_numbers, read_numbers
from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.graph import Pair
from mvref.io.colmap.model_records import parameter_names
from mvref.io.pairs import read_pairs
from mvref.io.scene_index import read_index
from mvref.io.text import read_text
from mvref.resolution import Size

_INDEX_KEYS = ("pair_infos", "image_paths", "intrinsics", "poses")
_SCANNET_SIZE = (640, 480)  # at which LoFTR gives K

Calibration = Callable[[Size], Camera]  # from the size of the image


class Entry(NamedTuple):
    names: Pair
    calibrations: tuple[Calibration, ...]
    cam1_from_cam0: np.ndarray
    where: str


def read_list(path: Path) -> Iterator[Entry]:
    """Two names, both K, and the pose: R and t, or 4 x 4. SuperGlue's has two EXIF turns after the names."""
    for words, where in _lines(path):
        if len(words) not in (32, 36, 38):
            raise InputError(f"{where}: expected two names, two K and a pose, in 32, 36 or 38 fields")
        is_superglue = len(words) == 38
        values = as_numbers(words[4 if is_superglue else 2 :], where)
        matrices, pose = values[:18].reshape(2, 3, 3), values[18:]
        pose = pose.reshape(4, 4)[:3] if len(pose) == 16 else np.c_[pose[:9].reshape(3, 3), pose[9:]]
        yield Entry(
            (words[0], words[1]), _pinholes(matrices, 0 if is_superglue else PIXEL_CENTRE), pose, where
        )


def read_views(path: Path) -> Iterator[Entry]:
    """glue-factory's: a name, R, t and a camera of COLMAP's on each line, with `pairs.txt` beside it."""
    poses, cameras = {}, {}
    for words, where in _lines(path):
        try:
            name, model = words[0], words[13]
            count = len(parameter_names(model))
        except (IndexError, ValueError) as error:
            raise InputError(f"{where}: expected a name, R, t and one of COLMAP's camera models") from error
        values = as_numbers([*words[1:13], *words[14:]], where)
        if len(values) != 14 + count:
            raise InputError(f"{where}: {model} takes a width, a height and {count} parameters")
        poses[name] = np.c_[values[:9].reshape(3, 3), values[9:12]]
        camera = Camera(model, (int(values[12]), int(values[13])), tuple(values[14:].tolist()))
        cameras[name] = lambda _, camera=camera: camera
    for names in read_pairs(path.with_name("pairs.txt"), poses):
        pose = relative_pose(*(poses[name] for name in names))
        yield Entry(names, tuple(cameras[name] for name in names), pose, f"{path}, {' and '.join(names)}")


def read_megadepth_index(path: Path) -> Iterator[Entry]:
    """LoFTR's."""
    index = read_index(path, _INDEX_KEYS)
    try:
        for number, ((i, j), *_) in enumerate(index["pair_infos"]):
            matrices, poses = (np.array([index[key][i], index[key][j]], float) for key in _INDEX_KEYS[2:])
            names = str(index["image_paths"][i]), str(index["image_paths"][j])
            pose = relative_pose(*poses.reshape(2, 4, 4)[:, :3])
            yield Entry(
                names, _pinholes(matrices.reshape(2, 3, 3), PIXEL_CENTRE), pose, f"{path}, pair {number}"
            )
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not an index of pairs with their cameras: {error!r}") from error


def read_scannet_index(path: Path, scans: Path) -> Iterator[Entry]:
    """LoFTR's `test.npz`. What it and `intrinsics.npz` lack is taken from the scenes' folders in `scans`."""
    index, small = read_index(path, ("name", "rel_pose")), path.with_name("intrinsics.npz")
    try:
        scenes = [f"scene{scene:04d}_{scan:02d}" for scene, scan, _, _ in index["name"]]
        matrices = read_index(small, set(scenes)) if small.is_file() else {}
        for number, (scene, frames) in enumerate(zip(scenes, index["name"][:, 2:], strict=True)):
            folder, where = scans / scene, f"{path}, pair {number}"
            first, second = ((folder / f"color/{n}.jpg").relative_to(path.parent).as_posix() for n in frames)
            if not folder.is_dir():
                yield Entry((first, second), (), np.eye(3, 4), where)
                continue
            if "rel_pose" in index:
                pose = np.array(index["rel_pose"][number], float).reshape(-1, 4)[:3]
            else:
                files = (read_numbers(folder / f"pose/{n}.txt", "a pose", 16).reshape(4, 4) for n in frames)
                pose = relative_pose(*(np.linalg.inv(world_from_cam)[:3] for world_from_cam in files))
            if scene in matrices:
                calibration = _pinhole(np.reshape(matrices[scene], (3, 3)), 0, _SCANNET_SIZE)
            else:
                matrix = read_numbers(folder / "intrinsic/intrinsic_color.txt", "a 4 x 4 K", 16)
                calibration = _pinhole(matrix.reshape(4, 4)[:3, :3], 0)
            yield Entry((first, second), (calibration, calibration), pose, where)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not an index of ScanNet's pairs: {error!r}") from error


def relative_pose(cam0_from_world: np.ndarray, cam1_from_world: np.ndarray) -> np.ndarray:
    rotation = cam1_from_world[:, :3] @ cam0_from_world[:, :3].T
    return np.column_stack([rotation, cam1_from_world[:, 3] - rotation @ cam0_from_world[:, 3]])


def _pinholes(matrices: np.ndarray, first_centre: float) -> tuple[Calibration, ...]:
    return tuple(_pinhole(matrix, first_centre) for matrix in matrices)


def _pinhole(matrix: np.ndarray, first_centre: float, stated: Size | None = None) -> Calibration:
    """`first_centre` is where K has the first pixel's centre, and `stated` the size that it was scaled to."""

    def camera(size: Size) -> Camera:
        scaled = np.diag([*np.divide(size, stated or size), 1]) @ matrix
        return Camera.from_matrix(scaled - first_centre * np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]]), size)

    return camera


def _lines(path: Path) -> Iterator[tuple[list[str], str]]:
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if (words := line.split()) and not words[0].startswith("#"):
            yield words, f"{path}, line {number}"
