"""LLFF's `poses_bounds.npy`: a row for each photo, in the order of their names.

A row is a 3 x 5 matrix and two bounds on the depth. The matrix holds the camera's axes (down, right and
backward), its centre, and the photo's height, width and focal length.
"""

from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.formats.brown import BrownLens
from mvref.photogrammetry.formats.poses import cam_from_world
from mvref.photogrammetry.formats.programs.source import (
    CameraSource,
    Images,
    files_holding,
    is_photo,
    numbers,
    photos_in,
    refusing,
)


@dataclass(frozen=True, kw_only=True)
class Llff(CameraSource):
    program = "LLFF"

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """In a folder, only an array of the right width is taken for cameras."""
        return files_holding(
            path, (".npy",), rb"\A\x93NUMPY" + (rb"[^}]*\(\d+, 17\)" if path.is_dir() else b"")
        )

    @classmethod
    def read(cls, path: Path, images: Images) -> "Llff":
        try:  # mapped, so that a header cannot ask for more memory than the file has bytes
            rows = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, OSError, OverflowError, EOFError, SyntaxError, TokenError) as error:
            raise InputError(f"{path}: cut short, or not an array of numbers: {error}") from error
        if rows.dtype.kind != "f" or rows.shape[1:] != (17,) or not len(rows):
            raise InputError(f"{path}: LLFF's poses are N x 17 floats, and this is {rows.shape} {rows.dtype}")
        folder = images if isinstance(images, Path) else _photo_folder(path.parent)
        listed = sorted(images.sources) if isinstance(images, ImageSet) else photos_in(folder, deep=False)
        if isinstance(images, ImageSet) or len(listed) == len(rows):
            names = listed
        else:
            names = list(filter(is_photo, listed))
        if len(names) != len(rows):
            raise InputError(
                f"{path}: it has {len(rows):,} poses, but there are {len(names):,} photos in {folder}. "
                "It names none, so they must all be there, and no others. --images says where they are."
            )
        cameras = {}
        for name, row in zip(names, rows.tolist(), strict=True):
            with refusing(f"{path}: the row of {name}"):
                down, right, back, centre, (height, width, focal) = (
                    numbers(row[:15], 15, "pose").reshape(3, 5).T
                )
                size = (round(width), round(height))
                lens = BrownLens(size, (focal, focal), (size[0] / 2, size[1] / 2)).camera()
                cameras[name] = PosedCamera(
                    lens, cam_from_world(np.array([right, down, -back]).T, centre, "pose")
                )
        return cls(path=path, folder=folder, model=model_of(cameras))


def _photo_folder(project: Path) -> Path:
    """`images/`, or else the largest of its reduced copies."""
    choices = (project / name for name in ("images", "images_2", "images_4", "images_8"))
    return next((folder for folder in choices if folder.is_dir()), project / "images")
