"""Laser scans in ETH3D's form: a MeshLab project that places PLY files in the world."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from mvref.errors import InputError
from mvref.io.ply import read_vertices
from mvref.io.text import read_text

CHUNK = 2_000_000  # points handled at once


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
