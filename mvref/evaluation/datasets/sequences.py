"""HPatches sequences: six images, and homographies from the first to each of the others."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.datasets.cameras import read_numbers
from mvref.evaluation.datasets.layouts import subfolders
from mvref.io.images.image_set import ImageSet, list_images

RELEASE = "hpatches-sequences-release"  # the name of the official archive, and of the folder in it
PROTOCOL_SIZE = 108
# Larger than 1600 x 1200, and so left out since D2-Net's evaluation. The first is spelt so in the dataset.
EXCLUDED = (
    "i_contruction",
    "i_crownnight",
    "i_dc",
    "i_pencils",
    "i_whitebuilding",
    "v_artisans",
    "v_astronautis",
    "v_talent",
)


@dataclass(frozen=True)
class Sequence:
    folder: Path
    images: ImageSet  # named "1" to "6"
    homographies: dict[str, np.ndarray]  # from image "1" to each other one


def find_sequences(root: Path) -> list[Path]:
    """`root` if it is a sequence, and else the protocol's sequences in it."""
    if root.is_dir() and any(root.glob("H_1_*")):
        return [root]
    folders = [f for f in subfolders(root) if f.name.startswith(("i_", "v_")) or any(f.glob("H_1_*"))]
    if not folders and (root / RELEASE).is_dir():
        return find_sequences(root / RELEASE)
    return [folder for folder in folders if folder.name not in EXCLUDED]


def read_sequence(folder: Path) -> Sequence:
    files = {name.rpartition(".")[0]: folder / name for name in list_images(folder)}
    if lacking := [k for k in "123456" if k not in files]:
        raise InputError(f"{folder}: there is no image numbered {', '.join(lacking)}")
    homographies = {k: read_numbers(folder / f"H_1_{k}", "a homography", 9).reshape(3, 3) for k in "23456"}
    for k, homography in homographies.items():
        if np.linalg.matrix_rank(homography) < 3:
            raise InputError(f"{folder / f'H_1_{k}'}: not a homography: the matrix is singular")
    return Sequence(folder, ImageSet({k: files[k] for k in "123456"}), homographies)
