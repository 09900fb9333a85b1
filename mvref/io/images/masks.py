"""Which pixels of a photo may be used, by its mask file and its own transparency."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, StrPath, UnreadableImage, find_image, opened
from mvref.io.images.pixels import opaque
from mvref.io.scene import name_some

log = logging.getLogger(__name__)


class Masks:
    """The masks of `images`. Zero or transparent means "do not use", and a mask may be at another scale.

    A photo's mask is `files[name]`, or else in `folder`: for `a.jpg`, the first there is of `a.jpg.png`,
    `a.png` and `a.jpg`.
    """

    def __init__(
        self, images: ImageSet, folder: StrPath | None = None, files: Mapping[str, StrPath] | None = None
    ) -> None:
        self.images = images
        self.folder = None if folder is None else Path(folder)
        self.files = {name: Path(path) for name, path in (files or {}).items()}

    def path(self, name: str) -> Path | None:
        """The photo's mask file, if it has one."""
        if name in self.files or self.folder is None:
            return self.files.get(name)
        photo = self.images.sources.get(name)
        for spelling in (f"{name}.png", f"{os.path.splitext(name)[0]}.png", name):  # noqa: PTH122
            path = find_image(self.folder, spelling)
            is_photo = isinstance(photo, str | os.PathLike) and path.absolute() == Path(photo).absolute()
            if os.path.lexists(path) and not is_photo:
                return path
        return None

    def read(self, name: str) -> np.ndarray | None:
        """(H, W) bool at the photo's size, True where it may be used. None if nothing masks it."""
        visible = self.images.opaque(name)
        if (path := self.path(name)) is None:
            return visible
        mask, size = _read_mask(path), self.images.size(name)
        if mask.shape[::-1] != size:
            if mismatch := _mismatch(path, mask.shape[::-1], name, size):
                raise InputError(mismatch)
            mask = cv2.resize(mask * np.uint8(255), size, interpolation=cv2.INTER_LINEAR) > 127
        return mask if visible is None else mask & visible

    def check(self) -> list[str]:
        """Refuse masks that cannot be used. If any were given, log and return the photos that have none."""
        if self.folder is None and not self.files:
            return []
        if self.folder is not None and not os.path.isdir(self.folder):  # noqa: PTH112
            raise InputError(f"{self.folder}: no such folder of masks")
        paths = {name: path for name in self.images.sources if (path := self.path(name)) is not None}
        masks = ImageSet(paths)
        if causes := masks.unreadable(paths):
            listing = name_some([f"{paths[name]}: {cause}" for name, cause in causes.items()])
            raise InputError(f"cannot read {len(causes)} of the masks: {listing}")
        mismatches = []
        for name, path in paths.items():
            try:
                mismatches.append(_mismatch(path, masks.size(name), name, self.images.size(name)))
            except UnreadableImage:  # the photo, which is for the caller to skip or refuse
                continue
        if any(mismatches):
            raise InputError(name_some([mismatch for mismatch in mismatches if mismatch]))
        bare = [name for name in self.images.sources if name not in paths]
        if bare and not paths and self.folder is not None:
            raise InputError(f"{self.folder}: no photo has a mask there; that of {bare[0]} is {bare[0]}.png")
        if bare:
            log.warning("Using the whole of %d photos that have no mask: %s", len(bare), name_some(bare))
        return bare


def _read_mask(path: Path) -> np.ndarray:
    with opened(path) as file:
        pixels = file.decode(color=True)
        visible = opaque(pixels) if file.has_alpha() else None
        black = 127 if file.plugin == "Jpeg" else 0  # compression leaves specks beside every edge
    if pixels.ndim == 3:
        pixels = pixels[..., :3].max(axis=2) if pixels.shape[2] >= 3 else pixels[..., 0]
    mask = pixels > black
    if visible is None:
        return mask
    return mask & visible if mask.any() else visible


def _mismatch(path: Path, mask: tuple[int, ...], name: str, photo: tuple[int, int]) -> str | None:
    """Why a mask of this size cannot be the photo's. Each edge of the smaller may be rounded by a pixel."""
    small, large = sorted((mask, photo))
    if abs(small[0] * large[1] - small[1] * large[0]) <= large[0] + large[1]:
        return None
    return (
        f"the mask {path} is {mask[0]} x {mask[1]} but {name} is {photo[0]} x {photo[1]}, "
        "which is another aspect ratio"
    )
