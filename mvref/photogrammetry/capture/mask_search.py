"""Where a photo's mask is. Every command searches in this way."""

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path, PurePosixPath

from mvref.io.images.image_set import EXTENSIONS, ImageSet, StrPath, find_image, list_images
from mvref.io.text import read_text
from mvref.photogrammetry.capture.masks import INVERTED_PREFIX, Masks

_NO_MASKS = Path("none")  # given in place of a folder
_MASK_FOLDER = re.compile(r"masks?(_\d+)?", re.IGNORECASE)
_PHOTO_FOLDER = re.compile(r"(images?|imgs?|input|photos|frames|rgb|color)(_\d+)?", re.IGNORECASE)
# As Metashape, OpenMVG, RealityScan, OpenMVS and instant-ngp mark a mask's name.
_MARKS = ("{}_mask", "{}.mask", "{}-mask", "mask_{}", INVERTED_PREFIX + "{}")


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
