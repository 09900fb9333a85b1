"""hloc's files, and the frame of each image that their keypoints are in."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.io.hloc.features import Contents, read_files
from mvref.io.hloc.isolation import isolated
from mvref.io.hloc.writer import write_features
from mvref.io.images.image_set import ImageSet, exif_orientation, list_images
from mvref.io.scene import name_some

log = logging.getLogger(__name__)


def read(folder: Path, features: Path, matches: Path, pairs: Path | None) -> tuple[ImageSet, Contents]:
    contents = isolated(read_files, features, matches, pairs)
    for note in contents.notes:
        log.warning("%s", note)
    images = _find_images(folder, contents.scene.matched_names(), contents.scene.keypoints)
    unreadable = images.unreadable(needed := contents.scene.matched_names())
    readable = [name for name in needed if name not in unreadable]
    if upright := _made_upright(images, readable, contents, features):
        log.warning(
            "%s was made in the rotated frame, so EXIF orientation is applied to %s",
            features,
            name_some(upright),
        )
        images = ImageSet(images.sources, upright)
    return images, contents


def write(features: Path, contents: Contents, draft: Path, keypoints: Mapping[str, np.ndarray]) -> None:
    changed = {
        contents.places[name]: points
        for name, points in keypoints.items()
        if name in contents.retyped or points.tobytes() != contents.scene.keypoints[name].tobytes()
    }
    isolated(write_features, features, draft, changed)


def _find_images(folder: Path, needed: list[str], names: Iterable[str]) -> ImageSet:
    """The Image Matching Challenge's benchmark names images without their extension."""
    images = ImageSet.in_folder(folder, names)
    if missing := [name for name in needed if not os.path.lexists(str(images.sources[name]))]:
        by_stem = defaultdict(list)
        for name in list_images(folder):
            by_stem[name.rpartition(".")[0]].append(folder / name)
        images.sources.update({name: by_stem[name][0] for name in missing if len(by_stem[name]) == 1})
    return images


def _made_upright(images: ImageSet, names: list[str], contents: Contents, features: Path) -> list[str]:
    """The images that were turned as EXIF says before extraction. Refuses sizes that fit neither frame."""
    turned, unturned, undecided, wrong = [], [], [], []
    orientations = {name: exif_orientation(str(images.sources[name])) for name in names}
    order = -1 if _has_height_first(images, orientations, contents) else 1
    for name, orientation in orientations.items():
        stored, recorded = (
            images.size(name),
            contents.sizes[name][::order] if name in contents.sizes else None,
        )
        swaps = orientation in (5, 6, 7, 8) and stored[0] != stored[1]
        if swaps and _is_size(recorded, stored[::-1]):
            turned.append(name)
        elif recorded is not None and not _is_size(recorded, stored):
            wrong.append(
                "{} is {} x {} but its image_size is {:.0f} x {:.0f}".format(name, *stored, *recorded)
            )
        elif swaps and recorded is not None:
            unturned.append(name)
        elif orientation in range(2, 9):
            undecided.append(name)
    if wrong:
        raise InputError(
            f"{features}: these are not the images that the keypoints were found in: {name_some(wrong)}"
        )
    # A half turn leaves the size as it is, but a loader that turned the other images turned these too.
    return sorted(turned + undecided) if turned and not unturned else turned


def _has_height_first(images: ImageSet, orientations: Mapping[str, int], contents: Contents) -> bool:
    """Whether image_size is height and then width, as deep-image-matching writes it."""
    plain = [name for name, orientation in orientations.items() if orientation < 5 and name in contents.sizes]
    return contents.is_tiled or (
        any(images.size(name)[0] != images.size(name)[1] for name in plain)
        and all(_is_size(contents.sizes[name], images.size(name)[::-1]) for name in plain)
        and all((contents.scene.keypoints[n] > images.size(n)).any(axis=1).mean() < 0.05 for n in plain)
    )


def _is_size(recorded: np.ndarray | None, size: tuple[int, int]) -> bool:
    """Up to the rounding of its type: float16 holds only every second number from 2,048 on."""
    return recorded is not None and bool(
        (np.abs(recorded - np.array(size)) <= np.spacing(recorded) / 2).all()
    )
