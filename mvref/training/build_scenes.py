"""Turn folders of photos into training scenes in MegaDepth's layout: reconstruct, find depth, index, filter.

The labels come from mvref's cameras and depth, so they are model-labelled. The same command resumes.
"""

import argparse
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mvref.errors import InputError
from mvref.io.images.image_set import list_images, read_image
from mvref.io.megadepth.scenes import read_scene
from mvref.io.outputs.folder import output_folder
from mvref.io.outputs.record import is_ours
from mvref.photogrammetry.reconstruct.api import reconstruct
from mvref.resolution import reduce_image
from mvref.training.augmentation import check_range
from mvref.training.build_index import build_index
from mvref.training.commands import Arguments, exit_code
from mvref.training.photos import PhotoFolder
from mvref.training.rendered import write_rendered_scene
from mvref.training.scene_filter import SAMPLES, THRESHOLD, landing_errors

MAX_EDGE = 1200  # px; depth is found at 512, so the labels of larger images would be no finer


def main(arguments: Arguments = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.build_scenes", description=__doc__)
    parser.add_argument("photos", type=Path, nargs="*", help="a folder for each scene, which names it")
    parser.add_argument("--data-root", type=Path, required=True, help="gets the scenes")
    parser.add_argument("--min-share", type=float, default=0.9, help="of observations, in the scene filter")
    parser.add_argument("--render", type=int, default=0, metavar="N", help="add N scenes with exact labels")
    parser.add_argument("--textures", type=Path, metavar="DIR", help="photos to paint those scenes with")
    parser.add_argument("--threads", type=int, help="default: one for each core")
    parser.add_argument("--overwrite", action="store_true", help="start again where photos have changed")
    return exit_code(build_scenes, parser, arguments)


def build_scenes(
    photos: list[Path], data_root: Path, min_share: float, render: int, textures: Path, **options: Any
) -> None:
    if bool(render) != bool(textures):
        raise InputError("--render and --textures go together")
    check_range("--min-share", min_share, 0, 1)
    check_range("--render", render, 0, 1000)
    root, names, kept = data_root, [folder.resolve().name for folder in photos], 0
    for folder, name in zip(photos, names, strict=True):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder of photos")
        if names.count(name) > 1:
            raise InputError(f"{folder}: another folder is named {name} too, and a folder names its scene")
    for number, painted in enumerate([PhotoFolder(textures)] * render if render else ()):
        print(f"{write_rendered_scene(root, number, painted)}: rendered", flush=True)
    for folder, name in zip(photos, names, strict=True):
        index = root / "scene_info" / f"{name}.npz"
        try:
            _index_photos(folder, root, name, options)
            print(f"{name}: {_filter(root, name, index, min_share)}", flush=True)
            kept += 1
        except InputError as error:
            if is_ours(index):
                index.unlink()
            print(f"{name}: left out. {error}", flush=True)
    if not kept + render:
        raise InputError(f"{root}: no scene could be made")


def _index_photos(photos: Path, root: Path, name: str, options: dict[str, Any]) -> None:
    # "keep" leaves COLMAP's scale, as in MegaDepth, and no place on the Earth.
    output = root / "reconstructions" / name
    result = reconstruct(photos, output, depth=True, world="keep", shutter="global", **options)
    if result.verdict != "good" or (dataset := result.dataset) is None:
        raise InputError(" ".join(result.doubts))
    images = root / "Undistorted_SfM" / name / "images"
    with output_folder(images, overwrite=True) as draft:
        shutil.copytree(dataset / "images", draft, dirs_exist_ok=True)
        for path in (draft / file for file in list_images(draft)):
            if max((image := read_image(path, color=True)).shape) > MAX_EDGE:
                Image.fromarray(reduce_image(image, MAX_EDGE)).save(path, quality=95, subsampling=0)
    build_index(root, name, dataset / "sparse" / "0", images, dataset / "depths", True, fit=True)


def _filter(root: Path, name: str, index: Path, min_share: float) -> str:
    """The paper's test of a scene. Returns a sentence on one that passes."""
    errors = landing_errors(read_scene(root, name, [index], 0.0), SAMPLES, np.random.default_rng(0))
    share = np.mean(errors <= THRESHOLD) if len(errors) else np.nan
    if not share >= min_share:
        raise InputError(f"Its depth agrees with only {np.nan_to_num(share):.1%} of its observations.")
    return f"depth agrees with {share:.1%} of the observations, to a median of {np.median(errors):.2f} px"


if __name__ == "__main__":
    sys.exit(main())
