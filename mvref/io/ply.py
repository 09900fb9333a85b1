"""Coloured point clouds in PLY files."""

import logging
from pathlib import Path
from typing import Literal, TextIO

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model_records import LARGEST_NUMBER

_COMMENT = "comment written by mvref"
_AXES, _CHANNELS = ("x", "y", "z"), ("red", "green", "blue")
_BYTE_ORDERS: dict[str, Literal["=", "<", ">"]] = {
    "ascii": "=",
    "binary_little_endian": "<",
    "binary_big_endian": ">",
}
_OLD_TYPE_NAMES = {
    **{"char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16"},
    **{"int": "int32", "uint": "uint32", "float": "float32", "double": "float64"},
}
_FAR = 2000  # spreads from the origin, at which single precision rounds by a ten-thousandth of one

log = logging.getLogger(__name__)


def point_arrays(model: pycolmap.Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """Positions (P, 3) and uint8 colours (P, 3), in the order of the points' ids."""
    points = [point for _, point in sorted(model.points3D.items())]
    positions = np.array([point.xyz for point in points], float).reshape(-1, 3)
    return positions, np.array([point.color for point in points], np.uint8).reshape(-1, 3)


def write_points(model: pycolmap.Reconstruction, path: Path, always_single: bool = False) -> None:
    """Write in single precision, which every trainer reads, unless the points are far from the origin."""
    positions, colours = point_arrays(model)
    spread = 0 if always_single or not len(positions) else positions.std(axis=0).max()
    if is_far := spread > 0 and np.abs(positions.mean(axis=0)).max() > _FAR * spread:
        log.warning(
            "The points are so far from the origin that %s holds doubles, which OpenSplat misreads. "
            "`mvref export` moves the origin.",
            path.name,
        )
    kind, code = ("double", "<f8") if is_far else ("float", "<f4")
    vertices = np.empty(len(positions), [("position", code, 3), ("colour", "u1", 3)])
    vertices["position"], vertices["colour"] = positions, colours
    header = [
        *("ply", "format binary_little_endian 1.0", _COMMENT, f"element vertex {len(vertices)}"),
        *(f"property {kind} {axis}" for axis in _AXES),
        *(f"property uchar {channel}" for channel in _CHANNELS),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())


def is_our_cloud(path: Path) -> bool:
    with path.open("rb") as stream:
        return _COMMENT.encode() in stream.read(100)


def read_points(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """As `point_arrays`; black if the file has no colours. Points that are not finite are left out."""
    vertices = read_vertices(path)
    positions = np.column_stack([vertices[axis] for axis in _AXES]).astype(float)
    colours = np.zeros(positions.shape)
    if set(_CHANNELS) <= set(vertices.dtype.names or ()):
        colours = np.nan_to_num(np.column_stack([vertices[channel] for channel in _CHANNELS]))
        if colours.dtype.kind == "f" and colours.max(initial=0) <= 1:
            colours = np.rint(255 * colours)
    finite = (np.abs(positions) <= LARGEST_NUMBER).all(axis=1)
    return positions[finite], colours[finite].clip(0, 255).astype(np.uint8)


def read_vertices(path: Path) -> np.ndarray:
    """The vertices as records, with at least x, y and z. A binary file is mapped, not read."""
    try:
        with path.open(encoding="latin-1", newline="") as file:  # a character for each byte
            layout, start, count, record = _read_header(file)
            if count > (length := path.stat().st_size):
                raise ValueError(f"it declares {count:,} points, which {length:,} bytes cannot hold")
            if not count:
                return np.empty(0, record)
            if layout != "ascii":
                return np.memmap(path, record, "r", start, (count,))
            return np.loadtxt(file, record, max_rows=count, ndmin=1).reshape(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: not a whole PLY file of points: {error}") from error


def _read_header(file: TextIO) -> tuple[str, int, int, np.dtype]:
    """The layout, the header's length in bytes, the number of vertices and their type."""
    if not (first := file.readline(16)).strip().endswith("ply"):
        raise ValueError("it does not start with a line that says ply")
    layout, length, elements, properties = "", len(first), [], []
    for line in file:
        length += len(line)
        match line.split():
            case ["format", name, _]:
                layout = name
            case ["element", name, count]:
                elements.append((name, int(count)))
            case ["property", kind, *_, name] if len(elements) == 1:
                number = np.dtype(_OLD_TYPE_NAMES.get(kind, kind))
                properties.append((name, number.newbyteorder(_BYTE_ORDERS[layout])))
            case ["end_header"]:
                if not {*_AXES} <= dict(properties).keys() or elements[0][0] != "vertex":
                    raise ValueError("its first element must be vertices with x, y and z")
                return layout, length, elements[0][1], np.dtype(properties)
    raise ValueError("its header does not end")
