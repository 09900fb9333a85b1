"""Masks: where every command looks for them, and which pixels of a photo they let be used."""

import copy
import json
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path, PurePosixPath

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.io.images.image_set import (
    EXTENSIONS,
    ImageSet,
    StrPath,
    find_image,
    list_images,
    opened,
    read_exif,
)
from mvref.io.images.pixels import opaque, turn_upright, undo_upright
from mvref.io.scene import name_some
from mvref.io.text import read_text
from mvref.resolution import Size

INVERTED_PREFIX = "dynamic_mask_"  # in instant-ngp's masks, white marks what to ignore
_STRETCH = 0.01  # by which a mask's aspect ratio may be off: ScanNet's 640 x 480 is of 1296 x 968
_NO_MASKS = Path("none")  # given in place of a folder
_MASK_FOLDER = re.compile(r"masks?(_\d+)?", re.IGNORECASE)
_PHOTO_FOLDER = re.compile(r"(images?|imgs?|input|photos|frames|rgb|color)(_\d+)?", re.IGNORECASE)
# As Metashape, OpenMVG, RealityScan, OpenMVS and instant-ngp mark a mask's name.
_MARKS = ("{}_mask", "{}.mask", "{}-mask", "mask_{}", INVERTED_PREFIX + "{}")

log = logging.getLogger(__name__)


class Masks:
    """The masks of `images`, as `find_masks` finds them. Black or transparent means "do not use".

    `folder` is the one that the user named, and `nearby` are those near the photos whose masks fit none.
    """

    def __init__(
        self,
        images: ImageSet,
        folder: StrPath | None = None,
        files: Mapping[str, StrPath] | None = None,
        nearby: Sequence[Path] = (),
    ) -> None:
        self.images, self.nearby = images, nearby
        self.folder = None if folder is None else Path(folder)
        self.files = {name: Path(path) for name, path in (files or {}).items()}
        self.hidden: dict[str, tuple[np.ndarray, ...]] = {}

    def also_hiding(self, hidden: Mapping[str, np.ndarray]) -> "Masks":
        """A copy that also hides where these arrays are True. Each covers its photo, at any resolution."""
        both = copy.copy(self)
        added = {name: (*self.hidden.get(name, ()), np.asarray(at, bool)) for name, at in hidden.items()}
        both.hidden = self.hidden | added
        return both

    def path(self, name: str) -> Path | None:
        """The photo's mask file, if it has one."""
        return self.files.get(name)

    def has(self, name: str) -> bool:
        """Whether anything masks the photo, other than its transparency."""
        return name in self.files or name in self.hidden

    def read(self, name: str) -> np.ndarray | None:
        """(H, W) bool at the photo's size, True where it may be used. None if nothing masks it."""
        visible = self.images.opaque(name)
        masks = [~where for where in self.hidden.get(name, ())]
        if path := self.path(name):
            masks.append(in_photos_frame(self.images, name, _read_mask(path), f"the mask {path}"))
        for mask in masks:
            if mask.shape[::-1] != (size := self.images.size(name)):
                mask = cv2.resize(mask * np.uint8(255), size, interpolation=cv2.INTER_LINEAR) > 127
            visible = mask if visible is None else mask & visible
        return visible

    def check(self) -> list[str]:
        """Refuse masks that cannot be used, and say which are. If any are, return the photos with none."""
        if self.folder is not None and not os.path.isdir(self.folder):  # noqa: PTH112
            raise InputError(f"{self.folder}: no such folder of masks")
        bare = [name for name in self.images.sources if name not in self.files]
        if not self.files and bare and (folder := self.folder or next(iter(self.nearby), None)):
            raise InputError(
                f"{folder}: no photo has a mask there; that of {bare[0]} is {bare[0]}.png. "
                "Rename the masks, or go on without them with --masks none."
            )
        if faults := list(self._faults()):
            remedy = "" if self.folder else ". --masks none goes on without masks."
            raise InputError(f"cannot use {len(faults)} of the masks: {name_some(faults, 3)}{remedy}")
        if (example := next(iter(self.files.values()), None)) is None:
            return []
        text = "Using masks for %d photos, such as %s, where %s is ignored"
        log.info(text, len(self.files), example, "white" if _is_inverted(example) else "black")
        if bare:
            log.warning("Using the whole of %d photos that have no mask: %s", len(bare), name_some(bare))
        return bare

    def _faults(self) -> Iterator[str]:
        masks = ImageSet(self.files)
        for name, path in self.files.items():
            try:
                if cause := masks.unreadable([name]):
                    yield f"{path}: {cause[name]}"
                elif not self.images.unreadable([name]):  # which is for the caller to skip or refuse
                    _is_rotated(self.images, name, masks.size(name), f"the mask {path}")
            except InputError as error:
                yield str(error)


def in_photos_frame(images: ImageSet, name: str, values: np.ndarray, what: str) -> np.ndarray:
    """A mask or a depth map (H, W), rotated as the photo's pixels are read. Another shape is refused."""
    if not _is_rotated(images, name, (values.shape[1], values.shape[0]), what):
        return values
    if (orientation := images.exif(name).orientation) != 1:
        return undo_upright(values, orientation)
    return turn_upright(values, _stored_orientation(images, name))  # the photo is read upright


def _is_rotated(images: ImageSet, name: str, size: Size, what: str) -> bool:
    """Whether a mask was drawn on the photo as an editor shows it, at 90 degrees to the stored pixels."""
    photo = images.size(name)
    if same_shape(size, photo, _STRETCH):
        return False
    if same_shape((size[1], size[0]), photo, _STRETCH) and _stored_orientation(images, name) >= 5:
        return True
    sizes = f"{what} is {size[0]} x {size[1]} but {name} is {photo[0]} x {photo[1]}"
    raise InputError(f"{sizes}, which is another aspect ratio")


def _stored_orientation(images: ImageSet, name: str) -> int:
    source = images.sources[name]
    return 1 if isinstance(source, np.ndarray) else read_exif(source).orientation


def _is_inverted(path: Path) -> bool:
    return path.name.lower().startswith(INVERTED_PREFIX)


def _read_mask(path: Path) -> np.ndarray:
    with opened(path) as file:
        pixels = file.decode(color=True)
        visible = opaque(pixels) if file.has_alpha() else None
        lossy = file.plugin == "Jpeg"
    if pixels.ndim == 3:
        pixels = pixels[..., :3].max(axis=2) if pixels.shape[2] >= 3 else pixels[..., 0]
    mask = _not_black(pixels, lossy)
    if visible is not None:
        mask = mask & visible if mask.any() else visible
    return ~mask if _is_inverted(path) else mask


def _not_black(values: np.ndarray, lossy: bool) -> np.ndarray:
    """Where a mask is not black, which editors and codecs lift. Among small labels, only 0 is black."""
    if lossy:  # compression leaves specks beside every edge
        return values > 127
    darkest, brightest = float(values.min()), float(values.max())
    if values.dtype.kind == "f" and brightest <= 1:
        return values > 1 / 8
    if brightest > 64 or darkest > 1:
        return values > max(brightest, 255) / 8
    return values > 0


def same_shape(a: Size, b: Size, share: float = 0.0) -> bool:
    """Whether one size is the other scaled, to within a pixel on each edge of the smaller, or that share."""
    small, large = sorted((a, b))
    return abs(small[0] * large[1] - small[1] * large[0]) < max(sum(large), share * small[0] * large[1])


def find_masks(
    photos: ImageSet,
    photo_folder: Path | None,
    given: Path | None = None,
    listed: Mapping[str, StrPath] | None = None,
    videos: Mapping[str, str] | None = None,
    unused: Iterable[str] = (),
) -> Masks:
    """The masks in the folder `given`, or else those `listed` with the cameras or kept near the photos.

    `videos` names the video of each frame, whose mask serves the frames that have none.
    `unused` are photos that take no part, so that their masks are not taken for misnamed ones.
    """
    search = MaskSearch(photo_folder, given)
    files = {} if given else {name: path for name, path in (listed or {}).items() if name in photos.sources}
    taken = {_absolute(path) for path in photos.sources.values() if isinstance(path, str | os.PathLike)}
    for name in photos.sources:
        candidates = (path for key in (name, (videos or {}).get(name)) if key for path in search.all(key))
        is_there = name in files and os.path.lexists(files[name])
        if not is_there and (path := next((p for p in candidates if _absolute(p) not in taken), None)):
            files[name] = path
    are_misnamed = not files and not any(any(search.all(name)) for name in unused)
    nearby = [folder for folder in sorted(search.folders_seen) if are_misnamed and list_images(folder)]
    return Masks(photos, search.given, files, nearby)


class MaskSearch:
    """A search that lists each folder once. Names are relative to `photo_folder`."""

    def __init__(self, photo_folder: Path | None, given: Path | None = None) -> None:
        turned_off = given == _NO_MASKS and not _NO_MASKS.is_dir()
        self.root = None if photo_folder is None or turned_off else _absolute(photo_folder)
        self.given = None if turned_off else given
        self.folders_seen: set[Path] = set()  # of masks, near the photos
        self._listing = cache(_Listing)

    def all(self, name: str) -> Iterator[Path]:
        """The files that could be this photo's or video's mask, the likeliest first."""
        parts = PurePosixPath(name.replace("\\", "/")).parts
        if self.given is not None:
            yield from self._in_folder(self.given, parts)
        elif self.root is not None:
            photo = _absolute(find_image(self.root, name))
            yield from (path for path in self._near(photo, len(parts)) if path != photo)

    def _near(self, photo: Path, depth: int) -> Iterator[Path]:
        """Masks in a transforms.json, beside the photo, or in `masks/`; up to beside the photos' folder."""
        places = photo.parents[: depth + 1]
        for place in places:
            listed = self._listing(place).mask_paths
            if path := listed.get(_key(photo)) or listed.get(_key(photo.with_suffix(""))):
                yield path
        yield from self._listing(photo.parent).named_for(photo.name, among_photos=True)
        for place in places:
            parts = photo.relative_to(place).parts
            for folder in self._listing(place).mask_folders:
                if folder not in places:
                    self.folders_seen.add(folder)
                    yield from self._in_folder(folder, parts, beside_photos=len(parts) > depth)

    def _in_folder(self, folder: Path, parts: tuple[str, ...], beside_photos: bool = False) -> Iterator[Path]:
        """A folder of masks mirrors that of the photos, with or without the latter's name."""
        mirrors = len(parts) > 1 and (beside_photos or _PHOTO_FOLDER.fullmatch(parts[0]))
        for *folders, file in (parts, parts[1:]) if mirrors else (parts,):
            yield from self._listing(find_image(folder, "/".join(folders))).named_for(file, False)


class _Listing:
    """What one folder holds of masks."""

    def __init__(self, folder: Path) -> None:
        try:
            entries = sorted(folder.iterdir(), key=lambda path: (path.suffix.lower() != ".png", path.name))
        except OSError:
            entries = []
        self.mask_folders = [path for path in entries if _MASK_FOLDER.fullmatch(path.name) and path.is_dir()]
        self.pictures: dict[str, list[Path]] = {}  # by their names without the extension
        self.mask_paths: dict[str, Path] = {}  # by the photos' paths, which may lack the extension
        for path in entries:
            if path.suffix.lower() in EXTENSIONS:
                self.pictures.setdefault(_key(path.stem), []).append(path)
            elif path.match("transforms*.json"):
                self.mask_paths = _mask_paths(path) | self.mask_paths

    def named_for(self, photo: str, among_photos: bool) -> Iterator[Path]:
        """The pictures named as its mask. Beside `a.jpg`, `a.png` may be another photo."""
        stem = PurePosixPath(photo).stem
        marked = [mark.format(name) for mark in _MARKS for name in (photo, stem)]
        for spelling in (photo, *(() if among_photos else (stem,)), *marked):
            yield from sorted(self.pictures.get(_key(spelling), []), key=lambda path: path.stem != spelling)


def _mask_paths(path: Path) -> dict[str, Path]:
    """What a transforms.json lists. It is not what the user asked for, so a broken one lists nothing."""
    find = partial(find_image, path.parent)
    try:
        frames = (frame for frame in json.loads(read_text(path))["frames"] if frame.get("mask_path"))
        return {_key(_absolute(find(frame["file_path"]))): find(frame["mask_path"]) for frame in frames}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {}


def _key(name: StrPath) -> str:
    return unicodedata.normalize("NFC", os.fspath(name)).lower()


def _absolute(path: StrPath) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100  (resolving would leave a linked images/)
