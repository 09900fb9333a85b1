"""LLFF's `poses_bounds.npy`: a row for each photo, in the order of their names.

A row is a 3 x 5 matrix and two bounds on the depth. The matrix holds the camera's axes (down, right and
backward), its centre, and the photo's height, width and focal length.
"""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.formats.brown import checked_camera
from mvref.photogrammetry.formats.names import Images, is_photo, photos_in
from mvref.photogrammetry.formats.parsing import cam_from_world, holds, numbers, refusing
from mvref.photogrammetry.formats.programs.source import CameraSource


class Llff(CameraSource):
    program, signature, suffixes = "LLFF", r"\A\x93NUMPY", (".npy",)

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """In a folder, only an array of the right width is taken for cameras."""
        return [file for file in super().find(path) if file == path or holds(file, r"\A[^}]*\(\d+, 17\)")]

    def __init__(self, path: Path, images: Images = None) -> None:
        super().__init__(path)
        try:  # mapped, so that a header cannot ask for more memory than the file has bytes
            rows = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, OSError, OverflowError, EOFError, SyntaxError, TokenError) as error:
            raise InputError(f"{path}: cut short, or not an array of numbers: {error}") from error
        if rows.dtype.kind != "f" or rows.shape[1:] != (17,) or not len(rows):
            raise InputError(f"{path}: LLFF's poses are N x 17 floats, and this is {rows.shape} {rows.dtype}")
        folders = [path.with_name(name) for name in ("images", "images_2", "images_4", "images_8")]
        self.folder = images if isinstance(images, Path) else next(filter(Path.is_dir, folders), folders[0])
        names = sorted(images.sources) if isinstance(images, ImageSet) else photos_in(self.folder, deep=False)
        if len(names) != len(rows) and not isinstance(images, ImageSet):
            names = list(filter(is_photo, names))
        if len(names) != len(rows):
            raise InputError(
                f"{path}: it has {len(rows):,} poses, but there are {len(names):,} photos in {self.folder}. "
                "It names none, so they must all be there, and no others. --images says where they are."
            )
        cameras = {}
        for name, row in zip(names, rows.tolist(), strict=True):
            with refusing(f"{path}: the row of {name}"):
                down, right, back, centre, (height, width, focal) = numbers(row[:15], "pose", 3, 5).T
                size = round(width), round(height)
                camera = checked_camera(
                    "SIMPLE_PINHOLE", size, {"f": focal, "cx": size[0] / 2, "cy": size[1] / 2}
                )
                cameras[name] = PosedCamera(camera, cam_from_world(np.c_[right, down, -back], centre, "pose"))
        self.model = model_of(cameras)
