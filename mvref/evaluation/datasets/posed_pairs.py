"""Pairs of images with their true relative pose, as MegaDepth-1500 and ScanNet-1500 are handed round."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.errors import InputError
from mvref.evaluation.datasets import pair_lists
from mvref.evaluation.datasets.layouts import subfolders
from mvref.evaluation.datasets.scenes import Scene, find_scenes
from mvref.geometry.cameras import Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import name_some
from mvref.io.scene_index import read_index

_LISTS = ("pairs_calibrated.txt", "*pairs_with_gt.txt")  # glue-factory's and SuperGlue's
_INDICES = ("*.npz", "*scene_info*/*.npz")  # LoFTR's
_SCANS = ("scene????_??/color", "*/scene????_??/color")  # of ScanNet


class PosedPair(NamedTuple):
    names: Pair
    cameras: tuple[Camera, Camera]
    cam1_from_cam0: np.ndarray  # (3, 4)


@dataclass(frozen=True)
class PosedPairs:
    folder: Path
    images: ImageSet
    pairs: list[PosedPair]
    absent: int = 0  # listed pairs whose images are not there
    megadepth_scenes: frozenset[str] = frozenset()


def find_pair_sets(root: Path) -> list[Path]:
    """`root` if it lists pairs or is a scene, and else the folders in it that do or are."""
    if root.is_dir() and lists_pairs(root):
        return [root]
    scenes = find_scenes(root)
    return scenes if scenes == [root] else sorted({*scenes, *filter(lists_pairs, subfolders(root))})


def lists_pairs(folder: Path) -> bool:
    is_scannet = _files(folder, _SCANS if (folder / "test.npz").is_file() else _SCANS[:1])
    return bool(is_scannet or _files(folder, (*_LISTS, "views.txt"))) or any(
        map(_is_index, _files(folder, _INDICES))
    )


def pairs_of_scene(scene: Scene, pairs: list[Pair]) -> PosedPairs:
    posed = []
    for names in pairs:
        first, second = (scene.cameras[name] for name in names)
        pose = pair_lists.relative_pose(first.cam_from_world, second.cam_from_world)
        posed.append(PosedPair(names, (first.camera, second.camera), pose))
    return PosedPairs(scene.folder, scene.images, posed)


def read_pair_set(folder: Path) -> PosedPairs:
    labels = []
    if lists := _files(folder, _LISTS):
        entries = list(pair_lists.read_list(lists[0]))
    elif (folder / "views.txt").is_file():
        entries = list(pair_lists.read_views(folder / "views.txt"))
    elif scans := _files(folder, _SCANS):
        if not (folder / "test.npz").is_file():
            raise InputError(
                f"{folder} needs the list of pairs: copy LoFTR's assets/scannet_test_1500/*.npz here"
            )
        entries = list(pair_lists.read_scannet_index(folder / "test.npz", scans[0].parents[1]))
    else:
        indices = list(filter(_is_index, _files(folder, _INDICES)))
        entries = [entry for index in indices for entry in pair_lists.read_megadepth_index(index)]
        labels = [index.stem.partition("_")[0] for index in indices]
    if not entries:
        raise InputError(f"{folder}: its list has no pairs")
    names = sorted({name for entry in entries for name in entry.names})
    files = {name: path for name in names if (path := _find_image(folder, name))}
    present = [entry for entry in entries if files.keys() >= set(entry.names)]
    if not present:
        raise InputError(
            f"{folder} has the images of none of its {len(entries)} pairs: {name_some(names, 2)}"
        )
    images = ImageSet({name: files[name] for entry in present for name in entry.names})
    if causes := images.unreadable(list(images.sources)):
        raise InputError(f"{folder}: " + name_some([f"{name}: {cause}" for name, cause in causes.items()]))
    labels += [part for name in images.sources for part in name.split("/")[:-1]]
    scenes = frozenset(label for label in labels if re.fullmatch(r"\d{4}", label))
    pairs = [_posed(entry, images) for entry in present]
    return PosedPairs(folder, images, pairs, len(entries) - len(present), scenes)


def _files(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [file for pattern in patterns for file in sorted(folder.glob(pattern)) if file.name[0] != "."]


def _is_index(path: Path) -> bool:
    try:
        return bool(read_index(path, ["pair_infos"]))
    except InputError:  # reading it in earnest reports this as its folder's failure
        return True


def _find_image(folder: Path, name: str) -> Path | None:
    places = folder / "images" / name, folder / name, folder / name.rpartition("/")[2]
    return next((path for path in places if path.is_file()), None)


def _posed(entry: pair_lists.Entry, images: ImageSet) -> PosedPair:
    rotation, translation = entry.cam1_from_cam0[:, :3], entry.cam1_from_cam0[:, 3]
    cameras = [
        calibrate(images.size(name)) for name, calibrate in zip(entry.names, entry.calibrations, strict=True)
    ]
    if not np.isfinite([*cameras[0].params, *cameras[1].params, *entry.cam1_from_cam0.flat]).all():
        raise InputError(f"{entry.where}: a number is not finite")
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=0.02) or np.linalg.det(rotation) < 0:
        raise InputError(f"{entry.where}: the pose holds no rotation")
    for name, camera in zip(entry.names, cameras, strict=True):
        size, matrix = images.size(name), camera.matrix
        if (
            camera.size != size
            or (np.abs(matrix[:2, 2] / size - 0.5) > 0.2).any()
            or (matrix.diagonal() <= 0).any()
        ):
            raise InputError(
                f"{entry.where}: K does not fit {name}, which is {size[0]} x {size[1]}. Was it resized?"
            )
    pose = np.column_stack([Rotation.from_matrix(rotation).as_matrix(), translation])  # lists round it
    return PosedPair(entry.names, (cameras[0], cameras[1]), pose)
