"""What the readers of other programs' camera files share: their interface, and finding the photos."""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model_records import number_fault
from mvref.io.images.image_set import EXTENSIONS, ImageSet, find_image, list_images
from mvref.io.scene import name_some
from mvref.io.text import read_text
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.names import path_tails
from mvref.resolution import Size

Images = Path | ImageSet | None  # the photos' folder, the photos, or None to look near the cameras
UNSTORABLE = re.compile("[\0\n\r\ud800-\udfff]")  # in the name of a COLMAP image

_NO_PHOTO = re.compile(
    r"(?<![a-z])(mask|depth|conf|confidence|normal|alpha)s?(?![a-z])|(^|/)\.", re.IGNORECASE
)
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|//[^\n]*+|/\*.*?(?:\*/|\Z)', re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class CameraSource:
    """Cameras as another program stored them. Each format is a subclass in a module of its own."""

    program: ClassVar[str]
    suffix: ClassVar[str | None] = None  # of a file that `rewritten` can fill
    held_terms: ClassVar[frozenset[str]] = frozenset()  # of the intrinsics: what it could not store anew

    path: Path
    folder: Path  # that the names of the model's images are relative to
    model: pycolmap.Reconstruction
    notes: tuple[str, ...] = ()  # sentences for the summary
    times: Mapping[str, float] = field(default_factory=dict)  # when photos were taken, in seconds

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """What `read` takes, for the cameras of this format in a file or folder. It looks at the content."""
        raise NotImplementedError

    @classmethod
    def read(cls, path: Path, images: Images) -> "CameraSource":
        raise NotImplementedError

    def attachments(self) -> Attachments:
        return Attachments(self.folder)

    def files(self) -> list[Path]:
        """All that were read."""
        return [self.path]

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        """A copy of the file with the cameras of `model`, and all else as it was."""
        raise NotImplementedError

    def sidecars(self, model: pycolmap.Reconstruction) -> dict[str, bytes]:
        """The same for a format with a file for each photo, by relative name."""
        return {}


def files_holding(path: Path, suffixes: tuple[str, ...], pattern: bytes) -> list[Path]:
    """`path` if it is a file whose start matches, or such files in that folder with one of `suffixes`."""
    if path.is_dir():
        named = (file for file in sorted(path.iterdir()) if file.suffix.lower() in suffixes)
        return [file for file in named if not file.name.startswith(".") and _starts_with(file, pattern)]
    return [path] if _starts_with(path, pattern) else []


def _starts_with(file: Path, pattern: bytes) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return re.search(pattern, stream.read(1 << 16).replace(b"\0", b"")) is not None  # also in UTF-16


@contextmanager
def refusing(place: object) -> Iterator[None]:
    """Turns the ValueError of a parser into the refusal of `place`."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from error


def read_json(path: Path) -> Any:
    """With comments, which instant-ngp allows."""
    text = read_text(path)
    try:
        try:
            return json.loads(text)
        except ValueError:
            return json.loads(_STRING_OR_COMMENT.sub(lambda found: found[1] or "", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cut short, or not JSON: {error}") from error


def numbers(value: object, count: int, what: str) -> np.ndarray:
    """(count,), from a number, a list of them, or text. Raises ValueError."""
    words = value.split() if isinstance(value, str) else value if isinstance(value, list) else [value]
    if value is None:
        raise ValueError(f"it has no {what}")
    try:
        found = np.array([float(str(word)) for word in words])
    except ValueError:
        found = None
    if found is None or len(found) != count:
        expected = "a number" if count == 1 else f"{count} numbers"
        raise ValueError(f"its {what} is {value!r:.60}, not {expected}")
    if fault := number_fault(found):
        raise ValueError(f"its {what} holds {fault}")
    return found


def number(value: object, what: str, default: float | None = None) -> float:
    return default if value is None and default is not None else float(numbers(value, 1, what)[0])


def spelt(values: Iterable[float]) -> list[str]:
    return [repr(float(value) + 0.0) for value in values]


def usual_lens(cameras: Mapping[str, PosedCamera], names: Iterable[str]) -> Camera:
    """The one to store for photos that share a calibration in their file."""
    return Counter(cameras[name].camera for name in names).most_common(1)[0][0]


def left_out(names: Sequence[str], why: str) -> tuple[str, ...]:
    return (f"Left out, as {why}: {name_some(list(names))}.",) if names else ()


def is_photo(name: str) -> bool:
    """By its name, and not a mask or a depth map."""
    return name.lower().endswith(EXTENSIONS) and not _NO_PHOTO.search(name)


class PhotoSearch:
    """The photos for names that may lack their extension, or be paths on another machine."""

    def __init__(self, file: Path, stated: Sequence[str], images: Images, near: Sequence[Path] = ()) -> None:
        """Without `images`, they are in the first of `near` that has any, in `images/`, or beside `file`."""
        if odd := [name for name in stated if UNSTORABLE.search(name) or not name.strip("./\\")]:
            raise InputError(f"{file}: {odd[0]!r:.60} cannot name a photo")
        here = file if file.is_dir() else file.parent
        self.folder = images if isinstance(images, Path) else here / "images"
        if isinstance(images, ImageSet):
            found = _matched(file, stated, images.sources)
        else:
            found = {}
            for folder in [images] if images else [*near, here / "images", here, here.parent / "images"]:
                if found := _matched(
                    file, stated, photos_in(folder, deep=folder != here or folder in (images, *near))
                ):
                    self.folder = folder
                    break
        lasts = [re.split(r"[/\\]", name)[-1] for name in stated]
        is_unique = len(set(lasts)) == len(lasts)
        self.names = [found.get(s, last if is_unique else s) for s, last in zip(stated, lasts, strict=True)]
        for name, count in Counter(self.names).most_common(1):
            if count > 1:
                raise InputError(f"{file}: it lists {name} more than once")
        sources = {name: find_image(self.folder, name) for name in self.names}
        self._photos = images if isinstance(images, ImageSet) else ImageSet(sources)

    def size(self, name: str) -> Size:
        """That of another photo, if this one cannot be read."""
        return self._usual_size if self._photos.unreadable([name]) else self._photos.size(name)

    def has(self, name: str) -> bool:
        source = self._photos.sources.get(name)
        return isinstance(source, np.ndarray) or (source is not None and os.path.lexists(source))

    @cached_property
    def _usual_size(self) -> Size:
        for name in self.names:
            if not self._photos.unreadable([name]):
                return self._photos.size(name)
        raise ValueError(
            f"it does not give its photo's size, and no photo can be read in {self.folder}. "
            "Say where they are with --images."
        )


def photos_in(folder: Path, deep: bool) -> list[str]:
    """Sorted names of the images in a folder that can be listed, and if `deep` in those below it."""
    try:
        if deep:
            return list_images(folder)
        return sorted(file.name for file in folder.iterdir() if file.suffix.lower() in EXTENSIONS)
    except (OSError, InputError):
        return []


def _matched(file: Path, stated: Sequence[str], present: Iterable[str]) -> dict[str, str]:
    """For each stated name, the present one that ends in most of it."""
    index = defaultdict(list)
    for name in present:
        for tail in path_tails(name):
            index[tail].append(name)
            index[os.path.splitext(tail)[0]].append(name)  # noqa: PTH122

    def rank(name: str) -> tuple[bool, int]:
        return not is_photo(name), name.count("/")

    found, lengths, longest = {}, {}, Counter[str]()
    for name in stated:
        tails = path_tails(name)
        tails += [os.path.splitext(tail)[0] for tail in tails if tail.endswith(EXTENSIONS)]  # noqa: PTH122
        if tail := next((tail for tail in tails if tail in index), ""):
            best = min(map(rank, index[tail]))
            meant = sorted(other for other in index[tail] if rank(other) == best)
            if len({other.rpartition("/")[0] for other in meant}) > 1:
                raise InputError(f"{file}: {name} could mean {name_some(meant)}")
            found[name] = name if name in meant else meant[0]
            lengths[name] = len(tail)
            longest[found[name]] = max(longest[found[name]], len(tail))
    # A missing photo must not take its namesake in another folder, which a longer match has claimed.
    return {name: photo for name, photo in found.items() if lengths[name] == longest[photo]}
