"""The photos, masks and depth maps of a trainer's dataset: undistorted and upright, in one resampling."""

import math
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from mvref.io.depth_maps import write_depth_maps
from mvref.io.images.image_set import ImageSet, opened, read_exif
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.capture.metadata import dataset_exif, stripped
from mvref.photogrammetry.export.depths import GivenDepths
from mvref.photogrammetry.export.resampling import padded, resample
from mvref.photogrammetry.export.views import GSPLAT_FACTOR, View
from mvref.resolution import Size

_NERFSTUDIO_EDGE = 1600  # it halves longer photos for as long as it finds images_2, images_4 and so on
# Clockwise, for each EXIF orientation. No camera sees a mirror image, so those are only turned top side up.
_QUARTER_TURNS = {3: 2, 4: 2, 5: 1, 6: 1, 7: 3, 8: 3}


def upright_rotation(orientation: int) -> np.ndarray:
    """(3, 3): from the frame of a photo's camera to that of the same photo once it is upright."""
    quarter = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    return np.linalg.matrix_power(quarter, _QUARTER_TURNS.get(orientation, 0))


def reductions(sizes: Iterable[Size]) -> list[int]:
    """The factors by which the trainers' default commands expect copies of the photos to be reduced."""
    edges = [edge for size in sizes for edge in size]
    halvings = max(0, math.ceil(math.log2(max(edges) / _NERFSTUDIO_EDGE)))
    factors = {GSPLAT_FACTOR, *(2 ** (n + 1) for n in range(halvings))}
    return sorted(factor for factor in factors if factor <= min(edges))


@dataclass
class PhotoWriter:
    """If anything is masked or transparent, every photo gets alpha: nerfstudio stacks them in one array."""

    photos: ImageSet
    masks: Masks | None
    depths: GivenDepths
    folder: Path
    factors: Sequence[int]
    has_alpha: bool
    keep_metadata: bool

    def __post_init__(self) -> None:
        self._lookups = lru_cache(maxsize=2)(lambda views: [view.lookup() for view in views])

    def _path(self, kind: str, factor: int, file: str) -> Path:
        (folder := self.folder / (kind if factor == 1 else f"{kind}_{factor}")).mkdir(exist_ok=True)
        return folder / file

    def write(self, name: str, stem: str, views: tuple[View, ...]) -> list[str]:
        """Write a photo's views, and return their files' names. A JPEG stays one unless it needs alpha."""
        kind, is_plain, alpha, metadata = self._inspect(name)
        suffix = ".jpg" if kind == "Jpeg" and not self.has_alpha else ".png"
        photo, is_kept = self.photos.read(name, color=True), views[0].changes_nothing
        if self.has_alpha:
            photo = np.dstack([photo, np.full(photo.shape[:2], 255, np.uint8) if alpha is None else alpha])
        mask = self.masks.read(name) if self.masks and self.masks.has(name) else None
        depths = self.depths.read(name) if name in self.depths.files else None
        lookups = [np.empty(0)] if is_kept and depths is None else self._lookups(views)
        source = photo if is_kept else padded(photo, wraps=views[0].source.is_spherical)
        for view, lookup in zip(views, lookups, strict=True):
            pixels, file = photo if is_kept else resample(source, lookup, photo.shape[2]), stem + view.suffix
            if self.masks:  # nerfstudio wants one for every photo, or none
                shown = np.full(pixels.shape[:2], 255, np.uint8)
                if mask is not None:
                    shown = mask * np.uint8(255) if is_kept else _nearest(mask * np.uint8(255), lookup)
                pixels[..., 3] &= shown
                for factor in (1, *self.factors):
                    whole = (_reduced(shown, factor) == 255) * np.uint8(255)
                    _save(whole, self._path("masks", factor, file + ".png"))
            path, exif = self._path("images", 1, file + suffix), self._exif(name, view)
            if is_plain and is_kept and mask is None:
                content = Path(str(self.photos.sources[name])).read_bytes()
                path.write_bytes(content if self.keep_metadata else stripped(content, exif))
            else:
                _save(pixels, path, exif=exif, **metadata)
            for factor in self.factors:
                _save(_reduced(pixels, factor), self._path("images", factor, path.name))
            if self.depths.files:  # again for every photo, or none
                values, edge = self.depths.of_view(depths, view, lookup)
                write_depth_maps(
                    values, self.folder, file + self.depths.suffix, view.camera.size, self.factors, edge
                )
        return [stem + view.suffix + suffix for view in views]

    def _inspect(self, name: str) -> tuple[str, bool, np.ndarray | None, dict[str, Any]]:
        """The photo's format, whether its file can be copied, its uint8 alpha if any, and its profile."""
        visible, source = self.photos.opaque(name), self.photos.sources[name]
        alpha = None if visible is None else visible * np.uint8(255)
        if isinstance(source, np.ndarray):
            return "", False, alpha, {}
        is_upright = read_exif(source).orientation == 1  # some trainers apply an orientation, and some do not
        with opened(source) as file:
            if file.plugin not in ("Jpeg", "Png") or file.image.mode not in ("RGB", "RGBA"):
                return file.plugin, False, alpha, {}
            is_8_bit = file.plugin == "Jpeg" or "16" not in str(file.image.tile[0][3])
            is_plain = is_upright and is_8_bit and (file.image.mode == "RGBA") == self.has_alpha
            if is_upright and alpha is not None and file.image.mode == "RGBA":
                alpha = np.array(file.image)[..., 3]  # with its soft edges
            return file.plugin, is_plain, alpha, {"icc_profile": file.image.info.get("icc_profile")}

    def _exif(self, name: str, view: View) -> bytes:
        if not isinstance(source := self.photos.sources[name], np.ndarray):
            # Pillow raises many kinds of error on damaged tags, and the pixels matter more.
            with opened(source) as file, suppress(Exception):
                return dataset_exif(file.tags(), view.source.size, view.camera.size, self.keep_metadata)
        return b""


def _nearest(mask: np.ndarray, lookup: np.ndarray) -> np.ndarray:
    no_second_map: Any = None  # given an empty array, OpenCV 5 reads stray memory
    return cv2.remap(mask, lookup, no_second_map, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)


def _reduced(pixels: np.ndarray, factor: int) -> np.ndarray:
    """Trainers divide the intrinsics by `factor` and round the size down, so the last rows are cut off."""
    height, width = (edge // factor for edge in pixels.shape[:2])
    whole = pixels[: height * factor, : width * factor]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)


def _save(pixels: np.ndarray, path: Path, **metadata: Any) -> None:
    """On photos, run lengths compress a PNG as well as deflate's search does, and far sooner."""
    Image.fromarray(pixels).save(path, quality=95, subsampling=0, compress_type=zlib.Z_RLE, **metadata)
