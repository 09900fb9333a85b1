"""Turn folders of photos into training scenes in MegaDepth's layout: reconstruct, find depth, index, filter.

The labels come from mvref's cameras and depth, so they are model-labelled. The same command resumes.
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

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
from mvref.training.commands import exit_code
from mvref.training.photos import photos_digest
from mvref.training.rendered import texture_names, write_rendered_scene
from mvref.training.scene_filter import SAMPLES, THRESHOLD, landing_errors

MAX_EDGE = 1200  # px; depth is found at 512, so the labels of larger images would be no finer


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.build_scenes", description=__doc__)
    parser.add_argument("photos", type=Path, nargs="*", help="a folder for each scene, which names it")
    parser.add_argument("--data-root", type=Path, required=True, help="gets the scenes")
    parser.add_argument(
        "--min-share", type=float, default=0.9, help="of observations that must pass the scene filter"
    )
    parser.add_argument("--render", type=int, default=0, metavar="N", help="add N scenes with exact labels")
    parser.add_argument("--textures", type=Path, metavar="DIR", help="photos to paint those scenes with")
    parser.add_argument("--threads", type=int, help="default: one for each core")
    parser.add_argument("--overwrite", action="store_true", help="start again where photos have changed")
    options = parser.parse_args(arguments)
    if bool(options.render) != bool(options.textures):
        parser.error("--render and --textures go together")
    return exit_code(lambda: _build_all(options))


def _build_all(options: argparse.Namespace) -> None:
    check_range("--min-share", options.min_share, 0, 1)
    check_range("--render", options.render, 0, 1000)
    root, names, kept = options.data_root, [folder.resolve().name for folder in options.photos], 0
    for folder, name in zip(options.photos, names, strict=True):
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder of photos")
        if names.count(name) > 1:
            raise InputError(f"{folder}: another folder is named {name} too, and a folder names its scene")
    key = options.textures and photos_digest(options.textures, texture_names(options.textures))
    for number in range(options.render):
        print(f"{write_rendered_scene(root, number, options.textures, key)}: rendered", flush=True)
    for folder, name in zip(options.photos, names, strict=True):
        index = root / "scene_info" / f"{name}.npz"
        try:
            _index_photos(folder, root, name, options)
            print(f"{name}: {_filter(root, name, index, options.min_share)}", flush=True)
            kept += 1
        except InputError as error:
            if is_ours(index):
                index.unlink()
            print(f"{name}: left out. {error}", flush=True)
    if not kept + options.render:
        raise InputError(f"{root}: no scene could be made")


def _index_photos(photos: Path, root: Path, name: str, options: argparse.Namespace) -> None:
    result = reconstruct(
        photos,
        root / "reconstructions" / name,
        overwrite=options.overwrite,
        depth=True,
        world="keep",  # COLMAP's scale, as in MegaDepth, and no place on the Earth
        shutter="global",
        threads=options.threads,
    )
    if result.verdict != "good" or (dataset := result.dataset) is None:
        raise InputError(" ".join(result.doubts))
    images = root / "Undistorted_SfM" / name / "images"
    with output_folder(images, overwrite=True) as draft:
        shutil.copytree(dataset / "images", draft, dirs_exist_ok=True)
        for path in (draft / file for file in list_images(draft)):
            if max((image := read_image(path, color=True)).shape) > MAX_EDGE:
                Image.fromarray(reduce_image(image, MAX_EDGE)).save(path, quality=95, subsampling=0)
    build_index(root, name, dataset / "sparse" / "0", images, dataset / "depths", True, reduced=True)


def _filter(root: Path, name: str, index: Path, min_share: float) -> str:
    """The paper's test of a scene. Returns a sentence on one that passes."""
    errors = landing_errors(read_scene(root, name, [index], 0.0), SAMPLES, np.random.default_rng(0))
    share = np.mean(errors <= THRESHOLD) if len(errors) else np.nan
    if not share >= min_share:
        raise InputError(f"Its depth agrees with only {np.nan_to_num(share):.1%} of its observations.")
    return f"depth agrees with {share:.1%} of the observations, to a median of {np.median(errors):.2f} px"


if __name__ == "__main__":
    sys.exit(main())
