"""HPatches (Balntas et al., CVPR 2017): sequences of six images, with homographies from the first."""

import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.datasets.layouts import read_numbers, subfolders
from mvref.io.download import download
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.outputs.atomic import draft_of, locked, publish, remove_leftovers

RELEASE = "hpatches-sequences-release"  # the name of the official archive, and of the folder in it
ARCHIVE = f"datasets/vbalnt/hpatches/resolve/594f211e80b75081ad84a396c93960c8653235f8/{RELEASE}.zip"
SHA256 = "99cf7e1ca167896eb4ca2fe3d903beff6566243a3c0c8e07a13a2596648ad670"
PROTOCOL_SIZE = 108
# Larger than 1600 x 1200, and so left out since D2-Net's evaluation. The first is spelt so in the dataset.
EXCLUDED = {"i_contruction", "i_crownnight", "i_dc", "i_pencils", "i_whitebuilding"}
EXCLUDED |= {"v_artisans", "v_astronautis", "v_talent"}


@dataclass(frozen=True)
class Sequence:
    folder: Path
    images: ImageSet  # named "1" to "6"
    homographies: dict[str, np.ndarray]  # from image "1" to each other one


def find_sequences(root: Path) -> list[Path]:
    """`root` if it is a sequence, and else the protocol's sequences in it."""
    if any(root.glob("H_1_*")):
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


def download_hpatches(root: Path) -> None:
    """Fetch the authors' archive, unless `root` has sequences. One job of a sweep does it for all."""
    if find_sequences(root):
        return
    url = f"{os.environ.get('HF_ENDPOINT', 'https://huggingface.co').rstrip('/')}/{ARCHIVE}"
    with locked(archive := root / f"{RELEASE}.zip"), draft_of(root / RELEASE) as draft:
        if find_sequences(root):
            return
        remove_leftovers(root)
        source = archive if archive.exists() else draft.with_name(archive.name)
        try:
            if source != archive:
                download(url, source, SHA256, root / f"{archive.name}.partial")
        except OSError as error:
            advice = f"The same command resumes; or get the file and save it as {archive}"
            raise InputError(f"could not download HPatches from {url} ({error}). {advice}") from error
        try:
            with zipfile.ZipFile(source) as zipped:
                zipped.extractall(draft)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{source} is damaged ({error}); delete it and try again") from error
        unpacked = draft / RELEASE if (draft / RELEASE).is_dir() else draft
        publish(unpacked, root / RELEASE, lambda: bool(find_sequences(root)))
