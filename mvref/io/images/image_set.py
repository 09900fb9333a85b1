"""Finding, checking and reading images. Pixels are in the stored frame: EXIF orientation is ignored."""

import hashlib
import os
import stat
import threading
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.io.images.exif import Exif
from mvref.io.images.formats import ImageFile, format_of
from mvref.io.images.pixels import Levels, levels_of, opaque, sample_of, suits, to_uint8, turn_upright
from mvref.io.images.store import shared_store
from mvref.io.limits import MAX_PIXELS
from mvref.io.memory import is_out_of_memory
from mvref.io.outputs.record import file_digest
from mvref.io.scene import name_some
from mvref.progress import counts

StrPath = str | os.PathLike[str]
EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".tif", ".tiff", ".bmp", ".webp", ".ppm", ".pgm", ".pnm"),
    *(".jp2", ".j2k", ".heic", ".heif", ".hif"),
)
_RAW_EXTENSIONS = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".gpr", ".iiq", ".mrw", ".nef", ".nrw"),
    *(".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srw", ".x3f"),
)
_OTHER_EXTENSIONS = (".avif", ".jxl", ".jxr", ".exr", ".hdr", ".pfm", ".gif", ".tga", ".psd", ".insp", ".mpo")
_FORMATS = "JPEG, PNG, TIFF, HEIC, WebP, BMP, PPM or JPEG 2000"
COLOUR_EDGE = 400  # pixels; a point's colour needs no more
_LARGE = 64_000_000  # pixels; from here on, decoding a damaged file would take seconds and gigabytes
_IMAGES_FOR_LEVELS = 12
_FINDING_LEVELS = threading.Lock()  # not in each set, which could then not be pickled


class UnreadableImage(InputError):
    def __init__(self, path: StrPath, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"cannot read the image {self.path}: {self.cause}"


def read_image(path: StrPath, color: bool) -> np.ndarray:
    """uint8, (H, W, 3) RGB if `color` and (H, W) otherwise."""
    with opened(path) as file:
        return to_uint8(file.decode(color), color)


def read_exif(path: StrPath) -> Exif:
    """A photo's tags. Damaged ones count as none, since the pixels may still be good."""
    with opened(path) as file, suppress(Exception):  # Pillow's parser raises many kinds
        return Exif.of(file.tags())
    return Exif()


def list_images(folder: StrPath) -> list[str]:
    """Sorted relative names, with forward slashes. Links are followed and hidden files are left out."""
    return list_files(folder, EXTENSIONS)


def list_unsupported(folder: StrPath) -> dict[str, str]:
    """The files that look like photos but that `list_images` leaves out, each with the cause."""
    causes = {}
    for name in list_files(folder, _RAW_EXTENSIONS + _OTHER_EXTENSIONS):
        suffix = Path(name).suffix.lower()
        kind = "camera RAW" if suffix in _RAW_EXTENSIONS else suffix[1:].upper()
        causes[name] = f"{kind} files cannot be read; convert it to JPEG, PNG or TIFF"
    return causes


def list_files(folder: StrPath, extensions: tuple[str, ...]) -> list[str]:
    """As `list_images`, for any lower-case extensions."""
    root = image_folder(folder)

    def walk(here: Path, above: frozenset[Path]) -> Iterator[str]:
        for entry in here.iterdir():
            if entry.name.startswith(".") or entry.name in ("__MACOSX", "@eaDir"):
                continue
            if not entry.is_dir():
                if entry.suffix.lower() in extensions:
                    yield entry.relative_to(root).as_posix()
            elif (real := entry.resolve()) not in above:
                yield from walk(entry, above | {real})

    try:
        return sorted(walk(root, frozenset([root.resolve()])))
    except OSError as error:
        raise InputError(f"cannot list the images in {error.filename}: {error.strerror}") from error


def image_folder(folder: StrPath) -> Path:
    if not os.path.isdir(folder):  # noqa: PTH112  (Path.is_dir raises on some errors)
        raise InputError(f"{folder}: no such folder of images")
    return Path(folder)


def find_image(folder: Path, name: str) -> Path:
    """The file that `name` means, also if Windows wrote its separators or macOS its accents."""
    slashed = name.replace("\\", "/")
    spellings = (name, slashed, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    return next((folder / s for s in spellings if os.path.lexists(folder / s)), folder / slashed)


class ImageSet:
    """Images by name, each a path or an array. Files named in `upright` are rotated as their EXIF says."""

    def __init__(self, sources: Mapping[str, StrPath | np.ndarray], upright: Collection[str] = ()) -> None:
        self.sources = dict(sources)
        files = {name: path for name in upright if not isinstance(path := sources[name], np.ndarray)}
        self._orientations = {name: read_exif(path).orientation for name, path in files.items()}
        self.upright = frozenset(files)
        self._sizes: dict[str, tuple[int, int]] = {}
        self._exifs: dict[str, Exif] = {}
        self._causes: dict[str, str | None] = {}
        self._levels: dict[tuple[str, str, bool], Levels | None] = {}
        self._without_transparency: set[str] = set()
        self._store = shared_store.get()

    @classmethod
    def in_folder(cls, folder: StrPath, names: Iterable[str]) -> "ImageSet":
        root = image_folder(folder)
        return cls({name: find_image(root, name) for name in names})

    def size(self, name: str) -> tuple[int, int]:
        """(width, height), from the header alone."""
        source = self.sources[name]
        if isinstance(source, np.ndarray):
            return source.shape[1], source.shape[0]
        if name not in self._sizes:
            with opened(source) as file:
                self._sizes[name] = file.size
        width, height = self._sizes[name]
        return (height, width) if self._orientations.get(name) in (5, 6, 7, 8) else (width, height)

    def read(self, name: str, color: bool, least_edge: int | None = None) -> np.ndarray:
        """As `read_image`. Do not write to the result: it may be the caller's own array.

        Colour is shown and exported, so all deep images of the set get one mapping to 8 bits. Grey is
        measured, so each image uses the 8 bits for its own range.

        With `least_edge`, the image may come reduced, as long as its longer edge keeps that many pixels.
        """
        pixels = self._decoded(name, color, least_edge)
        levels = self._shared_levels(name, pixels) if color and pixels.dtype != np.uint8 else None
        return turn_upright(to_uint8(pixels, color, levels), self._orientations.get(name, 1))

    def _decoded(self, name: str, color: bool, least_edge: int | None = None) -> np.ndarray:
        source = self.sources[name]
        if isinstance(source, np.ndarray):
            return source

        def decode() -> tuple[np.ndarray, None]:
            counts["decodings"] += 1
            with opened(source) as file:
                return file.decode(color, least_edge), None

        store = self._store if least_edge or not color else None  # whole colour photos are seldom read twice
        return (store.get((os.fspath(source), color, least_edge), decode) if store else decode())[0]

    def _shared_levels(self, name: str, pixels: np.ndarray) -> Levels | None:
        """The levels of some images that are stored as this one is. None if they do not suit it."""

        def suffix(name: str) -> str:
            return "" if isinstance(source := self.sources[name], np.ndarray) else Path(source).suffix.lower()

        kind = suffix(name), pixels.dtype.name, pixels.ndim == 3 and pixels.shape[2] >= 3  # or grey
        with _FINDING_LEVELS:
            if kind not in self._levels:
                alike, samples = sorted(other for other in self.sources if suffix(other) == kind[0]), []
                for index in np.unique(np.linspace(0, len(alike) - 1, _IMAGES_FOR_LEVELS).round()):
                    with suppress(UnreadableImage):
                        if (other := self._decoded(alike[int(index)], color=True)).dtype.name == kind[1]:
                            samples.append(sample_of(other))
                self._levels[kind] = levels_of(samples, photographs=kind[2]) if samples else None
        levels = self._levels[kind]
        return levels if levels and suits(levels, sample_of(pixels)) else None

    def opaque(self, name: str) -> np.ndarray | None:
        """(H, W) bool: where the image is not transparent. None if that is everywhere."""
        source = self.sources[name]
        if isinstance(source, np.ndarray):
            return opaque(source)
        if name not in self._without_transparency:
            with opened(source) as file:
                visible = opaque(file.decode(color=True)) if file.has_alpha() else None
            if visible is not None:
                return turn_upright(visible, self._orientations.get(name, 1))
            self._without_transparency.add(name)
        return None

    def exif(self, name: str) -> Exif:
        if name not in self._exifs:
            source = self.sources[name]
            self._exifs[name] = Exif() if isinstance(source, np.ndarray) else read_exif(source)
        return replace(self._exifs[name], orientation=1) if name in self.upright else self._exifs[name]

    def fingerprint(self, name: str) -> str:
        if isinstance(source := self.sources[name], np.ndarray):
            return hashlib.sha256(f"{source.shape}{source.dtype}".encode() + source.tobytes()).hexdigest()
        with opened(source):
            return file_digest(source, str(self._orientations.get(name, 1)).encode())

    def unreadable(self, names: Iterable[str]) -> dict[str, str]:
        """The cause for each of `names` that is missing, empty, truncated, too large or not an image."""
        return {name: cause for name in names if (cause := self._cause(name))}

    def check_sizes(self, cameras: Mapping[str, tuple[int, ...]], source: object) -> None:
        """Refuse images whose size is not their camera's. Those that cannot be read are passed over."""
        if wrong := [
            "{} is {} x {}, but its camera is {} x {}".format(name, *self.size(name), *size)
            for name, size in cameras.items()
            if not self._cause(name) and self.size(name) != size
        ]:
            raise InputError(f"{source}: the keypoints were found in other images: {name_some(wrong)}")

    def _cause(self, name: str) -> str | None:
        if (source := self.sources.get(name)) is None:
            return "no image of this name was given"
        if name not in self._causes and not isinstance(source, np.ndarray):
            try:
                with opened(source) as file:
                    width, height = self._sizes[name] = file.size
                    if width * height >= _LARGE and not file.holds_its_pixels():
                        raise OSError(f"it declares {width} x {height} pixels, and holds fewer")
                    self._causes[name] = None if file.is_whole() else "the file is truncated"
            except UnreadableImage as error:
                self._causes[name] = error.cause if os.path.lexists(source) else f"{error.cause} ({source})"
        return self._causes.get(name)


@contextmanager
def opened(path: StrPath) -> Iterator[ImageFile]:
    """Read the header and check the size. Whatever a decoder raises inside becomes `UnreadableImage`."""
    try:
        if not stat.S_ISREG(Path(path).stat().st_mode):
            raise UnreadableImage(path, "it is not a file")
        with Path(path).open("rb") as stream:
            if (plugin := format_of(start := stream.read(32))) is None:
                raise UnreadableImage(path, f"it is not a {_FORMATS} image" if start else "the file is empty")
            width, height = (file := ImageFile(stream, plugin)).size
            if not 0 < width * height <= MAX_PIXELS:
                cause = f"it declares {width} x {height} pixels, and the limit is {MAX_PIXELS:,}"
                raise UnreadableImage(path, cause)
            yield file
    except (UnreadableImage, MemoryError):
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise UnreadableImage(path, "the file is missing") from error
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        cause = getattr(error, "strerror", None) or f"the file is truncated or damaged ({error})"
        raise UnreadableImage(path, cause) from error
