"""What there is of a scene on disk, in enough detail to name its file in the cache."""

import hashlib
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mvref.errors import InputError
from mvref.io.megadepth.scenes import read_scene

Stamp = tuple[str, int, int]  # a file's name, size and time


@dataclass(frozen=True)
class Inventory:
    frames: int  # that have both an image and a depth map
    missing: list[str]  # the absent file of each other frame
    content: str  # a hash, which every copy of the scene shares
    stamps: list[Stamp]  # what mvref 0.1 hashed instead


def take_inventory(root: Path, name: str, indices: Sequence[Path]) -> Inventory:
    """Hashing 200 GB at each start would take longer than training.

    So the content is that of the indices, the name and size of each image and depth map, and the bytes
    of one frame, which tell when all of them were made again.
    """
    scene = read_scene(root, name, indices)
    files = [file for frame in scene.frames.values() for file in (frame.image, frame.depth)]
    try:
        index_stamps, stamps = ([_stamp(file) for file in group] for group in (indices, files))
        parts = [_checksum(file) for file in (*indices, *files[:2])], [stamp[:2] for stamp in stamps]
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from error
    content = hashlib.sha256(repr(parts).encode()).hexdigest()
    return Inventory(len(scene.frames), list(scene.missing.values()), content, index_stamps + stamps)


def _stamp(file: Path) -> Stamp:
    status = file.stat()
    return file.name, status.st_size, status.st_mtime_ns


def _checksum(path: Path) -> str:
    """An index can take gigabytes, but as an archive it lists the checksums of its arrays."""
    with path.open("rb") as file:
        if path.suffix == ".npz" and file.peek(2)[:2] == b"PK":
            with zipfile.ZipFile(file) as archive:
                return repr(sorted((part.filename, part.file_size, part.CRC) for part in archive.infolist()))
        return hashlib.file_digest(file, "sha256").hexdigest()
