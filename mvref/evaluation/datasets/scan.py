"""Laser scans in ETH3D's form: a MeshLab project that places PLY files in the world."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from mvref.errors import InputError
from mvref.io.text import read_text

CHUNK = 2_000_000  # points handled at once
_NAMES = "char int8 uchar uint8 short int16 ushort uint16 int int32 uint uint32 float float32 double float64"
_TYPES = dict(
    zip(_NAMES.split(), np.repeat(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], 2), strict=True)
)
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": "="}


@dataclass(frozen=True)
class Scan:
    vertices: np.ndarray  # records with x, y and z in metres, the scanner at the origin
    world_from_scan: np.ndarray  # (4, 4), rigid

    def chunks(self) -> Iterator[np.ndarray]:
        """(N, 3) points in the scanner's frame, without the beams that gave no return."""
        for start in range(0, len(self.vertices), CHUNK):
            records = self.vertices[start : start + CHUNK]
            points = np.stack([records[axis] for axis in "xyz"], axis=1).astype(np.float64)
            yield points[np.isfinite(points).all(axis=1) & points.any(axis=1)]


def read_scans(project: Path) -> list[Scan]:
    try:
        meshes = list(ElementTree.fromstring(read_text(project).lstrip()).iter("MLMesh"))
        matrices = [np.array(mesh.findtext("MLMatrix44", "").split(), float).reshape(4, 4) for mesh in meshes]
        paths = [project.parent / mesh.attrib["filename"].replace("\\", "/") for mesh in meshes]
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f"{project}: not a MeshLab project of placed scans ({error})") from error
    if not meshes or not np.isfinite(matrices).all():
        raise InputError(f"{project}: it lists no scans, or places one by numbers that are not finite")
    return [Scan(read_vertices(path), matrix) for path, matrix in zip(paths, matrices, strict=True)]


def read_vertices(path: Path) -> np.ndarray:
    """The vertices of a PLY file, as records. A binary file is mapped, not read."""
    try:
        with path.open("rb") as file:
            encoding, count, record = _read_header(file)
            if not count:
                return np.empty(0, record)
            if encoding != "ascii":
                return np.memmap(path, record, "r", file.tell(), (count,))
            return np.loadtxt(file, record, max_rows=count, ndmin=1).reshape(count)
    except OSError as error:
        raise InputError(f"{path}: cannot read the scan: {error.strerror}") from error
    except (ValueError, KeyError) as error:
        raise InputError(f"{path}: not a whole PLY file of points ({error})") from error


def _read_header(file: BinaryIO) -> tuple[str, int, np.dtype]:
    if file.readline(16).removeprefix(b"\xef\xbb\xbf").strip() != b"ply":
        raise ValueError("it does not start with 'ply'")
    encoding, elements, properties = "", [], []
    for line in file:
        match line.decode("latin-1").split():
            case ["format", name, _]:
                encoding = name
            case ["element", name, count]:
                elements.append((name, int(count)))
            case ["property", kind, *_, name] if len(elements) == 1:
                properties.append((name, _BYTE_ORDERS[encoding] + _TYPES[kind]))
            case ["end_header"]:
                if not {"x", "y", "z"} <= set(dict(properties)) or elements[0][0] != "vertex":
                    raise ValueError("its first element must be vertices with x, y and z")
                return encoding, elements[0][1], np.dtype(properties)
    raise ValueError("the header does not end")
