"""The photos, masks and depth maps of a trainer's dataset: undistorted and upright, in one resampling."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.io.depth_maps import FLOAT_EDGE, write_depth_maps
from mvref.io.images.image_set import ImageSet, opened, read_exif
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.capture.metadata import dataset_exif, stripped
from mvref.photogrammetry.export.depths import GivenDepths
from mvref.photogrammetry.geometry.resampling import resample
from mvref.photogrammetry.geometry.undistortion import Undistortion
from mvref.resolution import Size

GSPLAT_FACTOR = 4  # its default command reads images_4
_NERFSTUDIO_EDGE = 1600  # it halves longer photos for as long as it finds images_2, images_4 and so on
# Clockwise, for each EXIF orientation. No camera sees a mirror image, so those are only turned top side up.
_QUARTER_TURNS = {3: 2, 4: 2, 5: 1, 6: 1, 7: 3, 8: 3}


def upright_rotation(orientation: int) -> np.ndarray:
    """(3, 3): from the frame of a photo's camera to that of the same photo once it is upright."""
    quarter = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    return np.linalg.matrix_power(quarter, _QUARTER_TURNS.get(orientation, 0))


@dataclass(frozen=True)
class View:
    """How the dataset shows a photo."""

    undistortion: Undistortion
    orientation: int  # EXIF's

    @property
    def quarter_turns(self) -> int:
        return _QUARTER_TURNS.get(self.orientation, 0)

    @property
    def rotation(self) -> np.ndarray:
        """(3, 3): from the given camera's frame to that of `camera`."""
        return upright_rotation(self.orientation)

    @property
    def camera(self) -> Camera:
        if self.quarter_turns % 2 == 0:
            return self.undistortion.target
        (width, height), (fx, fy, cx, cy) = self.undistortion.target.size, self.undistortion.target.params
        return Camera("PINHOLE", (height, width), (fy, fx, cy, cx))

    def move(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels (N, 2) of the photo as those of `camera`."""
        central = self.undistortion.move(pixels) + PIXEL_CENTRE - np.divide(self.undistortion.target.size, 2)
        return central @ self.rotation[:2, :2].T + np.divide(self.camera.size, 2) - PIXEL_CENTRE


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
        self._lookup: Callable[[Undistortion], np.ndarray] = lru_cache(maxsize=2)(Undistortion.lookup)
        for kind in ("images", "masks") if self.masks else ("images",):
            for factor in (1, *self.factors):
                self._folder(kind, factor).mkdir(parents=True)

    def _folder(self, kind: str, factor: int) -> Path:
        return self.folder / (kind if factor == 1 else f"{kind}_{factor}")

    def mask_path(self, stem: str, factor: int = 1) -> Path:
        return self._folder("masks", factor) / f"{stem}.png"

    def write(self, name: str, stem: str, view: View) -> str:
        """Returns the new name. A JPEG stays one unless it needs alpha, and all else becomes a PNG."""
        kind, is_plain, alpha, metadata = self._inspect(name, view)
        file = f"{stem}.{'jpg' if kind == 'Jpeg' and not self.has_alpha else 'png'}"
        pixels = self.photos.read(name, color=True)
        if self.has_alpha:
            alpha = np.full(pixels.shape[:2], 255, np.uint8) if alpha is None else alpha
            pixels = np.dstack([pixels, alpha])
        pixels = self._resampled(pixels, view, resample)
        if self.masks:  # nerfstudio wants one for every photo, or none
            mask = self.masks.read(name) if self.masks.has(name) else None
            mask = np.ones(view.undistortion.source.size[::-1], bool) if mask is None else mask
            mask = self._resampled(mask * np.uint8(255), view, _nearest)
            pixels[..., 3] &= mask
            for factor in (1, *self.factors):
                _save((_reduced(mask, factor) == 255) * np.uint8(255), self.mask_path(stem, factor))

        source = self.photos.sources[name]
        is_copy = is_plain and view.undistortion.changes_nothing and not (self.masks and self.masks.has(name))
        if is_copy and not isinstance(source, np.ndarray):
            content = Path(source).read_bytes()
            content = content if self.keep_metadata else stripped(content, metadata.get("exif", b""))
            (self._folder("images", 1) / file).write_bytes(content)
        else:
            _save(pixels, self._folder("images", 1) / file, **metadata)
        for factor in self.factors:
            _save(_reduced(pixels, factor), self._folder("images", factor) / file)
        if self.depths.files:
            self._write_depth(name, stem, view)
        return file

    def _write_depth(self, name: str, stem: str, view: View) -> None:
        """A photo that came without gets an empty map: nerfstudio wants one for every photo, or none."""
        given = self.depths.read(name) if name in self.depths.files else np.zeros((1, 1), np.float32)
        depths = np.rot90(
            self.depths.resampled(name, given, self._lookup(view.undistortion)), -view.quarter_turns
        )
        file, edge = stem + self.depths.suffix, max(FLOAT_EDGE, *given.shape)
        write_depth_maps(depths, self.folder, file, view.camera.size, self.factors, edge)

    def _inspect(self, name: str, view: View) -> tuple[str, bool, np.ndarray | None, dict[str, Any]]:
        """The photo's format, whether its file can be copied, its uint8 alpha if any, and its metadata."""
        visible = self.photos.opaque(name)
        alpha = None if visible is None else visible * np.uint8(255)
        source = self.photos.sources[name]
        if isinstance(source, np.ndarray):
            return "", False, alpha, {}
        is_upright = read_exif(source).orientation == 1  # some trainers apply an orientation, and some do not
        with opened(source) as file:
            metadata, is_plain = {}, False
            with suppress(Exception):  # Pillow raises many kinds on damaged tags, and the pixels matter more
                metadata["exif"] = dataset_exif(
                    file.tags(), view.undistortion.source.size, view.camera.size, self.keep_metadata
                )
            if file.plugin in ("Jpeg", "Png") and file.image.mode in ("RGB", "RGBA"):
                metadata["icc_profile"] = file.image.info.get("icc_profile")
                is_8_bit = file.plugin == "Jpeg" or "16" not in str(file.image.tile[0][3])
                is_plain = is_upright and is_8_bit and (file.image.mode == "RGBA") == self.has_alpha
                if is_upright and alpha is not None and file.image.mode == "RGBA":
                    alpha = np.array(file.image)[..., 3]  # with its soft edges
        return file.plugin, is_plain, alpha, metadata

    def _resampled(
        self, pixels: np.ndarray, view: View, how: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        if not view.undistortion.changes_nothing:
            pixels = how(pixels, self._lookup(view.undistortion))
        return np.ascontiguousarray(np.rot90(pixels, -view.quarter_turns))


def _nearest(mask: np.ndarray, lookup: np.ndarray) -> np.ndarray:
    no_second_map: Any = None  # given an empty array, OpenCV 5 reads stray memory
    return cv2.remap(mask, lookup, no_second_map, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)


def _reduced(pixels: np.ndarray, factor: int) -> np.ndarray:
    """Trainers divide the intrinsics by `factor` and round the size down, so the last rows are cut off."""
    height, width = (edge // factor for edge in pixels.shape[:2])
    whole = pixels[: height * factor, : width * factor]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)


def _save(pixels: np.ndarray, path: Path, **metadata: Any) -> None:
    Image.fromarray(pixels).save(path, quality=95, subsampling=0, compress_level=3, **metadata)
