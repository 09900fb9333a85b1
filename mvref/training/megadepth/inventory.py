"""What there is of a scene on disk, and a hash of its content."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.io.megadepth.scenes import read_scene
from mvref.io.outputs.cache import Arrays, Cache, digest, file_digest


@dataclass(frozen=True)
class Inventory:
    root: Path
    name: str
    indices: Sequence[Path]
    frames: int  # that have both an image and a depth map
    missing: list[str]  # the absent file of each other frame
    content: str  # a hash, which every copy of the scene shares


def take_inventory(cache: Cache, root: Path, name: str, indices: Sequence[Path]) -> Inventory:
    """List and hash a scene's files. MegaDepth has 200 GB, so the hash is kept until one is touched."""
    scene = read_scene(root, name, indices)
    files = [*indices, *(file for frame in scene.frames.values() for file in (frame.image, frame.depth))]

    def hashed() -> Arrays:
        return {"content": np.array(digest([file_digest(file) for file in files]))}

    try:
        stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, files)]
        content = cache.arrays("hashes", digest(files, stamps), hashed)["content"].item()
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from error
    return Inventory(root, name, indices, len(scene.frames), list(scene.missing.values()), content)
