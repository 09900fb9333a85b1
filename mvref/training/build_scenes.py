"""Turn folders of photos into training scenes in MegaDepth's layout: reconstruct, find depth, index, filter.

The labels come from mvref's cameras and depth, so they are model-labelled. The same command resumes.
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mvref.api.reconstruct import reconstruct
from mvref.errors import InputError
from mvref.io.megadepth.scenes import read_scene
from mvref.io.outputs.folder import output_folder
from mvref.training.build_index import build_index
from mvref.training.commands import exit_code
from mvref.training.scene_filter import SAMPLES, THRESHOLD, landing_errors


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.build_scenes", description=__doc__)
    parser.add_argument("photos", type=Path, nargs="+", help="a folder for each scene, which names it")
    parser.add_argument("--data-root", type=Path, required=True, help="gets the scenes")
    parser.add_argument(
        "--min-share", type=float, default=0.9, help="of observations that must pass the scene filter"
    )
    parser.add_argument("--threads", type=int, help="default: one for each core")
    options = vars(parser.parse_args(arguments))
    return exit_code(lambda: build_scenes(**options))


def build_scenes(photos: Sequence[Path], data_root: Path, min_share: float, threads: int | None) -> None:
    names = [folder.resolve().name for folder in photos]
    for folder, name in zip(photos, names, strict=True):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder of photos")
        if names.count(name) > 1:
            raise InputError(f"{folder}: another folder is named {name} too, and scenes need their own names")
    kept = 0
    for folder, name in zip(photos, names, strict=True):
        try:
            print(f"{name}: {_build_scene(folder, data_root, name, min_share, threads)}", flush=True)
            kept += 1
        except InputError as error:
            print(f"{name}: left out. {error}", flush=True)
    if not kept:
        raise InputError(f"{data_root}: no scene could be made")


def _build_scene(photos: Path, root: Path, name: str, min_share: float, threads: int | None) -> str:
    """Returns a sentence on the scene. Its index is written last, so only whole scenes are trained on."""
    work, index = root / "reconstructions" / name, root / "scene_info" / f"{name}.npz"
    result = reconstruct(photos, work, depth=True, world="keep", shutter="global", threads=threads)
    if result.verdict != "good" or (dataset := result.dataset) is None:
        raise InputError(" ".join(result.doubts))
    images = root / "Undistorted_SfM" / name / "images"
    with output_folder(images, overwrite=True) as draft:
        shutil.copytree(dataset / "images", draft, dirs_exist_ok=True)
    build_index(root, name, dataset / "sparse" / "0", images, dataset / "depths", overwrite=True)
    errors = landing_errors(read_scene(root, name, [index], 0.0), SAMPLES, np.random.default_rng(0))
    share = np.mean(errors <= THRESHOLD) if len(errors) else 0.0
    if share < min_share:
        index.unlink()
        raise InputError(f"Its depth agrees with only {share:.1%} of its matching observations.")
    return f"depth agrees with {share:.1%} of the observations, to a median of {np.median(errors):.2f} px"


if __name__ == "__main__":
    sys.exit(main())
