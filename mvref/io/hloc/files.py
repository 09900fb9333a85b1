"""hloc's files, and the frame of each image that their keypoints are in."""

import logging
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.io.hloc.features import Contents, read_files
from mvref.io.hloc.hdf5 import copy_file
from mvref.io.hloc.isolation import isolated
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.scene import name_some

log = logging.getLogger(__name__)


def read(folder: Path, features: Path, matches: Path, pairs: Path | None) -> tuple[ImageSet, Contents]:
    contents = isolated(read_files, features, matches, pairs)
    if contents.wrapped:
        log.warning(
            "%s: recovered %d match indices that had wrapped past 32,767. "
            "hloc itself misreads them unless matches0 is stored as int32.",
            matches,
            contents.wrapped,
        )
    images, needed = ImageSet.in_folder(folder, contents.scene.keypoints), contents.scene.matched_names()
    if missing := [name for name in needed if not os.path.lexists(str(images.sources[name]))]:
        by_stem = defaultdict(list)  # the Challenge's benchmark names images without their extension
        for name in list_images(folder):
            by_stem[name.rpartition(".")[0]].append(folder / name)
        images.sources.update({name: by_stem[name][0] for name in missing if len(by_stem[name]) == 1})
    if upright := _made_upright(images, sorted({*needed} - {*images.unreadable(needed)}), contents, features):
        log.warning("%s was made in the rotated frame, so EXIF rotates %s", features, name_some(upright))
        images = ImageSet(images.sources, upright)
    return images, contents


def write(features: Path, contents: Contents, draft: Path, keypoints: Mapping[str, np.ndarray]) -> None:
    """Copy the feature file with other keypoints. float16 would round the refinement away, so it widens."""
    isolated(copy_file, features, draft, {contents.places[name]: keypoints[name] for name in keypoints})


def _made_upright(images: ImageSet, names: list[str], contents: Contents, features: Path) -> list[str]:
    """The images that were rotated as EXIF says before extraction. Refuses sizes that fit neither frame."""
    rotated, unrotated, undecided, wrong = (list[str]() for _ in range(4))
    orientations, sizes = {name: images.exif(name).orientation for name in names}, contents.sizes
    # deep-image-matching writes the height first.
    plain = {name: images.size(name) for name in names if orientations[name] < 5 and name in sizes}
    if contents.is_tiled or (
        any(width != height for width, height in plain.values())
        and all(_is_size(sizes[name], size[::-1]) for name, size in plain.items())
        and all((contents.scene.keypoints[n] > size).any(axis=1).mean() < 0.05 for n, size in plain.items())
    ):
        sizes = {name: size[::-1] for name, size in sizes.items()}
    for name, orientation in orientations.items():
        stored, recorded = images.size(name), sizes.get(name)
        swaps = orientation >= 5 and stored[0] != stored[1] and recorded is not None
        if swaps and _is_size(sizes[name], stored[::-1]):
            rotated.append(name)
        elif recorded is not None and not _is_size(recorded, stored):
            wrong.append("{} is {} x {} but image_size is {:.0f} x {:.0f}".format(name, *stored, *recorded))
        elif orientation > 1:
            (unrotated if swaps else undecided).append(name)
    if wrong:
        raise InputError(f"{features}: the keypoints were found in other images: {name_some(wrong)}")
    # 180 degrees leave the size as it is, but a loader that rotated the other images rotated these too.
    return sorted(rotated + undecided) if rotated and not unrotated else rotated


def _is_size(recorded: np.ndarray, size: tuple[int, int]) -> bool:
    """Whether they are equal up to rounding: float16 holds only every second number from 2,048 on."""
    return bool((np.abs(recorded - np.array(size)) <= np.spacing(recorded) / 2).all())
