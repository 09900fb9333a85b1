"""Finding MegaDepth's scenes and files, in the D2-Net, glue-factory and LoFTR layouts."""

import os
import re
from collections import defaultdict
from pathlib import Path, PurePosixPath

from mvref.errors import InputError
from mvref.training.megadepth.index import read_index

EXPECTED = """Expected MegaDepth in one of these layouts:
  D2-Net        scene_info/<scene>.npz
                Undistorted_SfM/<scene>/images/
                phoenix/S6/zl548/MegaDepth_v1/<scene>/dense0/depths/
  glue-factory  the same, with the depth maps in depth_undistorted/<scene>/
  LoFTR         the same as D2-Net, with index/scene_info_*/<scene>_<overlap>_<overlap>.npz
Get it from https://www.cs.cornell.edu/projects/megadepth/ and prepare it as one of those projects does, or
index scenes of your own with `python -m mvref.training.build_index`. Then set data_root to its folder.
`experiment=photos` needs only a folder of photographs, and `experiment=smoke` needs nothing."""

_BASES = ("", "megadepth", "train", "test")  # glue-factory and LoFTR keep the dataset one level down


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
            scenes[re.sub(r"(_\d\.\d+){2}$", "", file.stem)].append(file)
    if not scenes:
        cause = "no scene index (.npz) here" if folders[0].is_dir() else "no such folder"
        raise InputError(f"{folders[0]}: {cause}.\n{EXPECTED}")
    return dict(sorted(scenes.items()))


def find_image(root: Path, scene: str, listed: str) -> Path | None:
    return _first_file(root, listed, f"Undistorted_SfM/{scene}/images/{_posix(listed).name}")


def find_depth(root: Path, scene: str, listed: str, image: str) -> Path | None:
    name = f"{_posix(image).stem}.h5"
    original = f"phoenix/S6/zl548/MegaDepth_v1/{scene}/dense0/depths/{name}"
    return _first_file(root, listed, f"depth_undistorted/{scene}/{name}", original)


def _first_file(root: Path, *names: str) -> Path | None:
    candidates = (root / base / _posix(name) for base in _BASES for name in names)
    return next(filter(os.path.isfile, candidates), None)


def _posix(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))
