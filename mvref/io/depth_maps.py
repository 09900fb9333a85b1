"""Depth maps. A dataset's are as nerfstudio expects them: z in thousandths of the world's unit, or 0."""

import json
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from tokenize import TokenError
from typing import NamedTuple

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.io.images.image_set import opened
from mvref.resolution import Size, reduced_size

UNIT = 0.001
FLOAT_EDGE = 1600  # floats are not compressed, and nerfstudio trains on no more
PNG, FLOATS = ".depth.png", ".depth.npy"  # Brush would take STEM.png for the photo of that name
SUFFIXES = (".png", ".npy")
PNG_RANGE = (0.25, 65.535)  # in which 16 bits hold a depth, to a fifth of a percent or better


class DepthFile(NamedTuple):
    """A depth map that came with a photo. It covers the photo, at any resolution."""

    path: Path
    unit: float = UNIT  # the length in the world that a stored 1 stands for
    confidence: Path | None = None  # a picture of the same view, which is 0 where the depth is unreliable

    def read(self) -> np.ndarray:
        """(H, W) float32, in the world's unit; 0 where the depth is unknown or unreliable."""
        depths = read_depth_map(self.path, self.unit)
        if self.confidence is not None:
            depths *= resized(np.atleast_3d(_stored(self.confidence))[..., 0], depths.shape[::-1]) > 0
        return depths


def suffix_for(nearest: float, furthest: float) -> str:
    """16-bit PNG where that can hold the depths, and otherwise floats."""
    return PNG if PNG_RANGE[0] <= nearest and furthest <= PNG_RANGE[1] else FLOATS


def find_depth_map(folder: Path, photo: str) -> Path | None:
    """The map of the photo so named in a dataset's `depths/`. Datasets of version 1 lack the `.depth`."""
    paths = (folder / f"{PurePosixPath(photo).stem}{suffix}" for suffix in (PNG, FLOATS, *SUFFIXES))
    return next(filter(Path.is_file, paths), None)


def write_depth_maps(
    depths: np.ndarray, dataset: Path, file: str, size: Size, factors: Iterable[int], edge: int = FLOAT_EDGE
) -> None:
    """Write `depths/FILE`, and one for each reduced copy of a photo of `size`. Floats keep at most `edge`."""
    if file.endswith(FLOATS):
        stored = (depths / UNIT).astype(np.float32)
    else:
        stored = np.rint(np.where(depths <= np.float32(PNG_RANGE[1]), depths, 0) / UNIT).astype(np.uint16)
    for factor in (1, *factors):
        path = dataset / ("depths" if factor == 1 else f"depths_{factor}") / file
        path.parent.mkdir(exist_ok=True)
        reduced = (size[0] // factor, size[1] // factor)
        if file.endswith(FLOATS):
            np.save(path, resized(stored, reduced_size(reduced, edge)))
        else:
            path.write_bytes(cv2.imencode(".png", resized(stored, reduced))[1].tobytes())


def list_depth_maps(dataset: Path, suffix: str) -> None:
    """Name every photo's map in the dataset's transforms.json, for nerfstudio and for instant-ngp."""
    document = json.loads((path := dataset / "transforms.json").read_text(encoding="utf-8"))
    frames = document.pop("frames")
    for frame in frames:
        frame["depth_file_path"] = f"depths/{PurePosixPath(frame['file_path']).stem}{suffix}"
        if suffix == PNG:
            frame["depth_path"], document["integer_depth_scale"] = frame["depth_file_path"], UNIT
    path.write_text(json.dumps(document | {"frames": frames}, indent=2) + "\n", encoding="utf-8")


def read_depth_map(path: Path, unit: float = UNIT) -> np.ndarray:
    """The depths, as (H, W) float32 in the world's unit."""
    stored = _stored(path).squeeze()
    if stored.ndim != 2 or not stored.size or stored.dtype.kind not in "uif" or stored.itemsize < 2:
        raise InputError(f"{path}: a depth map has one channel of 16 bits or of floats")
    return np.nan_to_num(np.array(stored, np.float32) * np.float32(unit), posinf=0).clip(0)


def _stored(path: Path) -> np.ndarray:
    if path.suffix.lower() != ".npy":
        with opened(path) as file:
            return file.decode(color=False)
    try:  # mapped, so that a header cannot ask for more memory than the file has bytes
        return np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, OverflowError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"{path}: not a depth map, or cut short: {error}") from error


def resized(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Resize by the nearest pixel, so that no depth is made up between two surfaces."""
    return cv2.resize(values, size, interpolation=cv2.INTER_NEAREST_EXACT)
