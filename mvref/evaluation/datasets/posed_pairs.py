"""Pairs of images with their true relative pose, as MegaDepth-1500 and ScanNet-1500 are handed round."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.errors import InputError
from mvref.evaluation.datasets.layouts import as_numbers, is_rotation, read_numbers, subfolders
from mvref.evaluation.datasets.scenes import find_scenes
from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.pairs import read_pairs
from mvref.io.scene import name_some
from mvref.io.scene_index import read_index
from mvref.io.text import read_text
from mvref.resolution import Size

_LISTS = ("pairs_calibrated.txt", "*pairs_with_gt.txt")  # glue-factory's and SuperGlue's
_INDICES = ("*.npz", "*scene_info*/*.npz")  # LoFTR's
_SCANS = ("scene????_??/color", "*/scene????_??/color")  # of ScanNet
_SCANNET_SIZE = (640, 480)  # at which LoFTR gives K
_FROM_COLMAP = np.array([[0, 0, PIXEL_CENTRE], [0, 0, PIXEL_CENTRE], [0, 0, 0]])  # to subtract from K


class PosedPair(NamedTuple):
    names: Pair
    cameras: Sequence[Any]  # both `Camera`s; or while the images' sizes are unknown, both K
    cam1_from_cam0: np.ndarray  # (3, 4)
    where: str = ""  # in the files, for errors
    size: Size | None = None  # that K was scaled to, if not the image's


class PosedPairs(NamedTuple):
    folder: Path
    images: ImageSet
    pairs: list[PosedPair]
    absent: int = 0  # listed pairs whose images are not there
    megadepth_scenes: frozenset[str] = frozenset()


def find_pair_sets(root: Path) -> list[Path]:
    """`root` if it lists pairs or is a scene, and else the folders in it that do or are."""
    if lists_pairs(root) or (scenes := find_scenes(root)) == [root]:
        return [root]
    return sorted({*scenes, *filter(lists_pairs, subfolders(root))})


def lists_pairs(folder: Path) -> bool:
    scans = _SCANS if (folder / "test.npz").is_file() else _SCANS[:1]
    lists = _files(folder, (*scans, *_LISTS, "views.txt"))
    return bool(lists) or any(map(_is_index, _files(folder, _INDICES)))


def read_pair_set(folder: Path) -> PosedPairs:
    labels = []
    if lists := _files(folder, _LISTS):
        listed = list(_read_list(lists[0]))
    elif (folder / "views.txt").is_file():
        listed = list(_read_views(folder / "views.txt"))
    else:
        scans = _files(folder, _SCANS)
        if scans and not (folder / "test.npz").is_file():
            raise InputError(f"{folder} needs its pairs: copy LoFTR's assets/scannet_test_1500/*.npz here")
        listed = []
        for path in [folder / "test.npz"] if scans else filter(_is_index, _files(folder, _INDICES)):
            labels.append(path.stem.partition("_")[0])
            try:
                listed += _read_scannet(path, scans[0].parents[1]) if scans else _read_megadepth(path)
            except InputError:
                raise
            except (KeyError, IndexError, TypeError, ValueError) as error:
                raise InputError(f"{path}: not an index of pairs with their cameras: {error!r}") from error
    if not (names := sorted({name for pair in listed for name in pair.names})):
        raise InputError(f"{folder}: its list has no pairs")
    files = {}
    for name in names:
        places = folder / "images" / name, folder / name, folder / name.rpartition("/")[2]
        if file := next(filter(Path.is_file, places), None):
            files[name] = file
    if not (present := [pair for pair in listed if files.keys() >= set(pair.names)]):
        raise InputError(f"{folder} has the images of none of its {len(listed)} pairs: {name_some(names, 2)}")
    images = ImageSet({name: files[name] for pair in present for name in pair.names})
    if causes := images.unreadable(list(images.sources)):
        raise InputError(f"{folder}: " + name_some([f"{name}: {cause}" for name, cause in causes.items()]))
    labels += [part for name in images.sources for part in name.split("/")[:-1]]
    scenes = frozenset(label for label in labels if re.fullmatch(r"\d{4}", label))
    pairs = [_checked(pair, images) for pair in present]
    return PosedPairs(folder, images, pairs, len(listed) - len(present), scenes)


def relative_pose(cam0_from_world: np.ndarray, cam1_from_world: np.ndarray) -> np.ndarray:
    rotation = cam1_from_world[:3, :3] @ cam0_from_world[:3, :3].T
    return np.column_stack([rotation, cam1_from_world[:3, 3] - rotation @ cam0_from_world[:3, 3]])


def _read_list(path: Path) -> Iterator[PosedPair]:
    """Lines of two names, both K, and R and t or a 4 x 4 pose. SuperGlue's add two EXIF rotations."""
    for words, where in _lines(path):
        if len(words) not in (32, 36, 38):
            raise InputError(f"{where}: expected two names, two K and a pose, in 32, 36 or 38 fields")
        is_superglue = len(words) == 38
        matrices, pose = np.split(as_numbers(words[4 if is_superglue else 2 :], where), [18])
        pose = pose.reshape(4, 4)[:3] if len(pose) == 16 else np.c_[pose[:9].reshape(3, 3), pose[9:]]
        matrices = matrices.reshape(2, 3, 3) - (0 if is_superglue else _FROM_COLMAP)
        yield PosedPair((words[0], words[1]), list(matrices), pose, where)


def _read_views(path: Path) -> Iterator[PosedPair]:
    """glue-factory's lines of a name, R, t and a camera of COLMAP's, with `pairs.txt` beside them."""
    poses, cameras = {}, {}
    for (name, *words), where in _lines(path):
        values = as_numbers(words[:12] + words[13:], where)
        try:
            cameras[name] = Camera(words[12], (int(values[12]), int(values[13])), tuple(values[14:].tolist()))
            _ = cameras[name].values
        except (IndexError, KeyError, ValueError) as error:
            raise InputError(f"{where}: expected a name, R, t and a camera as COLMAP writes it") from error
        poses[name] = np.c_[values[:9].reshape(3, 3), values[9:12]]
    for a, b in read_pairs(path.with_name("pairs.txt"), poses):
        pose = relative_pose(poses[a], poses[b])
        yield PosedPair((a, b), (cameras[a], cameras[b]), pose, f"{path}, {a} and {b}")


def _read_megadepth(path: Path) -> Iterator[PosedPair]:
    """LoFTR's index of a scene."""
    index = read_index(path, ("pair_infos", "image_paths", "intrinsics", "poses"))
    for number, ((i, j), *_) in enumerate(index["pair_infos"]):
        matrices, poses = (np.array([index[key][i], index[key][j]], float) for key in ("intrinsics", "poses"))
        names, pose = (str(index["image_paths"][i]), str(index["image_paths"][j])), poses.reshape(2, 4, 4)
        cameras = list(matrices.reshape(2, 3, 3) - _FROM_COLMAP)
        yield PosedPair(names, cameras, relative_pose(*pose), f"{path}, pair {number}")


def _read_scannet(path: Path, scans: Path) -> Iterator[PosedPair]:
    """LoFTR's `test.npz`. What it and `intrinsics.npz` lack is taken from the scenes' folders in `scans`."""
    index, small = read_index(path, ("name", "rel_pose")), path.with_name("intrinsics.npz")
    scenes = [f"scene{scene:04d}_{scan:02d}" for scene, scan, _, _ in index["name"]]
    matrices = read_index(small, set(scenes)) if small.is_file() else {}
    for number, (scene, frames) in enumerate(zip(scenes, index["name"][:, 2:], strict=True)):
        folder, where = scans / scene, f"{path}, pair {number}"
        first, second = ((folder / f"color/{n}.jpg").relative_to(path.parent).as_posix() for n in frames)
        if not folder.is_dir():
            yield PosedPair((first, second), (), np.eye(3, 4), where)
            continue
        if "rel_pose" in index:
            pose = np.array(index["rel_pose"][number], float).reshape(-1, 4)[:3]
        else:
            files = (read_numbers(folder / f"pose/{n}.txt", "a pose", 16).reshape(4, 4) for n in frames)
            pose = relative_pose(*map(np.linalg.inv, files))
        if scene in matrices:
            matrix, size = np.reshape(matrices[scene], (3, 3)), _SCANNET_SIZE
        else:
            matrix, size = read_numbers(folder / "intrinsic/intrinsic_color.txt", "K", 16).reshape(4, 4), None
        yield PosedPair((first, second), [matrix[:3, :3]] * 2, pose, where, size)


def _checked(pair: PosedPair, images: ImageSet) -> PosedPair:
    """The pair with `Camera`s that fit its images, and an exact rotation in place of a rounded one."""
    cameras, pose = [], as_numbers(pair.cam1_from_cam0, pair.where)
    if not is_rotation(pose[:, :3]):
        raise InputError(f"{pair.where}: the pose holds no rotation")
    for name, camera in zip(pair.names, pair.cameras, strict=True):
        size = images.size(name)
        if not isinstance(camera, Camera):
            scale = np.diag([*np.divide(size, pair.size or size), 1])
            camera = Camera.from_matrix(scale @ as_numbers(camera, pair.where), size)
        is_centred = (np.abs(camera.matrix[:2, 2] / size - 0.5) <= 0.2).all()
        if camera.size != size or not is_centred or (camera.matrix.diagonal() <= 0).any():
            raise InputError(f"{pair.where}: K does not fit {name}, of size {size}. Was it resized?")
        cameras.append(camera)
    return PosedPair(pair.names, cameras, np.c_[Rotation.from_matrix(pose[:, :3]).as_matrix(), pose[:, 3]])


def _files(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.name[0] != "."]


def _is_index(path: Path) -> bool:
    try:
        return bool(read_index(path, ["pair_infos"]))
    except InputError:  # reading it in earnest reports this as its folder's failure
        return True


def _lines(path: Path) -> Iterator[tuple[list[str], str]]:
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if (words := line.split()) and not words[0].startswith("#"):
            yield words, f"{path}, line {number}"
