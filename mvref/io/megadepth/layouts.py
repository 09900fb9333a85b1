"""Finding MegaDepth's scenes and files, in the glue-factory, D2-Net, LoFTR and original layouts."""

import os
import posixpath
import re
from collections import defaultdict
from pathlib import Path

from mvref.errors import InputError
from mvref.io.scene_index import read_index

EXPECTED = """Expected MegaDepth in one of these layouts:
  glue-factory  scene_info/<scene>.npz
                Undistorted_SfM/<scene>/images/
                depth_undistorted/<scene>/
  D2-Net        the same, with the depth maps in phoenix/S6/zl548/MegaDepth_v1/<scene>/dense0/depths/
  LoFTR         the same as D2-Net, with index/scene_info_*/<scene>_<overlap>_<overlap>.npz
  MegaDepth v1  any of those indices, with the images in dense0/imgs/ beside dense0/depths/
Unpack scene_info.tar.gz, Undistorted_SfM.tar.gz and depth_undistorted.tar.gz from
https://cvg-data.inf.ethz.ch/megadepth/ into one folder, and set data_root to it. The original release, at
https://www.cs.cornell.edu/projects/megadepth/, has no index: add scene_info.tar.gz to it.
`python -m mvref.training.build_index` indexes scenes of your own.
`experiment=photos` needs only a folder of photographs, and `experiment=smoke` needs nothing."""

_BASES = ("", "megadepth", "train", "test")  # glue-factory and LoFTR keep the dataset one level down
_V1_FOLDERS = ("phoenix/S6/zl548/MegaDepth_v1", "MegaDepth_v1")


def scene_name(label: str) -> str:
    """An index's name without LoFTR's range of overlap, and D2-Net's `.0` for the model."""
    return re.sub(r"^(\d{4})\.\d+$", r"\1", re.sub(r"(_\d\.\d+){2}$", "", label))


def find_indices(root: Path, index_dir: Path | None = None) -> dict[str, list[Path]]:
    """The index files of each scene. LoFTR has one for each range of overlap."""
    patterns = ("scene_info*/*.npz", "index/*.npz", "index/*/*.npz")
    folders = [index_dir] if index_dir else [root, root / "megadepth"]
    files = {file for folder in folders for pattern in patterns for file in folder.glob(pattern)}
    if not files:  # loose ones, which may lie among other archives
        files = {file for file in folders[0].glob("[!.]*.npz") if read_index(file, ["image_paths"])}
    scenes = defaultdict(list)
    for file in sorted(files):
        if not file.name.startswith("."):
            scenes[scene_name(file.stem)].append(file)
    if not scenes:
        cause = "no scene index (.npz) here" if folders[0].is_dir() else "no such folder"
        raise InputError(f"{folders[0]}: {cause}.\n{EXPECTED}")
    return dict(sorted(scenes.items()))


def downloaded_scenes(root: Path) -> set[str]:
    """The scenes that have a folder of images or depth maps, with or without an index."""
    parents = ("Undistorted_SfM", "depth_undistorted", *_V1_FOLDERS)
    listings = (_list_folder(root / base / parent) for base in _BASES for parent in parents)
    return {name for found in listings for name, entry in found.items() if name[0] != "." and entry.is_dir()}


def is_v1_image(path: Path) -> bool:
    """Whether it is from the original release, and so not the very file that its index was made from."""
    return any(re.search(r"/dense\d+/imgs$", place.parent.as_posix()) for place in (path, path.resolve()))


class SceneFiles:
    """Finds the files that an index lists, wherever the layout has put them.

    It lists each folder once, because on a cluster's file system every question about a file is slow.
    """

    def __init__(self, root: Path, scene: str) -> None:
        self.root, self.scene = root, scene
        self._v1_folders = [f"{folder}/{scene}/dense0" for folder in _V1_FOLDERS]
        self._listings: dict[tuple[str, str], dict[str, os.DirEntry[str]]] = {}

    def image(self, listed_image: str, listed_depth: str) -> Path | None:
        folder, name = _split(listed_image)
        beside_depth = posixpath.dirname(_split(listed_depth)[0])
        in_v1 = [posixpath.join(dense, "imgs") for dense in (beside_depth, *self._v1_folders)]
        return (
            self._first((folder, name), (f"Undistorted_SfM/{self.scene}/images", name))
            or self._first(*((images, name) for images in in_v1))
            or self._first(*((images, f"{posixpath.splitext(name)[0]}.jpg") for images in in_v1))
        )

    def depth(self, listed_image: str, listed_depth: str) -> Path | None:
        name = f"{posixpath.splitext(_split(listed_image)[1])[0]}.h5"
        folders = [f"depth_undistorted/{self.scene}", *(f"{dense}/depths" for dense in self._v1_folders)]
        return self._first(_split(listed_depth), *((folder, name) for folder in folders))

    def _first(self, *candidates: tuple[str, str]) -> Path | None:
        for base in _BASES:
            for folder, name in candidates:
                if (base, folder) not in self._listings:
                    self._listings[base, folder] = _list_folder(self.root / base / folder)
                if (entry := self._listings[base, folder].get(name)) and entry.is_file():
                    return Path(entry.path)
        return None


def _list_folder(folder: Path) -> dict[str, os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return {entry.name: entry for entry in entries}
    except (OSError, ValueError):
        return {}


def _split(listed: str) -> tuple[str, str]:
    return posixpath.split(listed.replace("\\", "/"))
