"""Accuracy and completeness against laser scans, as ETH3D defines them (Schöps et al., CVPR 2017).

Lengths are in metres, and results are shares from 0 to 1, one for each tolerance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial import KDTree

from mvref.errors import InputError
from mvref.io.ply import read_vertices
from mvref.io.text import read_text

CHUNK = 2_000_000  # points handled at once
VOXEL = 0.01
GRID_SHIFTS = (0.0, 0.5)  # in voxels; the cells of both grids are pooled
BEAM_RADIUS = 0.001125  # as it leaves the scanner
BEAM_SPREAD = np.tan(np.radians(0.011))
MAX_HITS = 2_000_000  # pairs of a point and a beam that are held at once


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
    """The PLY files that a MeshLab project places in the world."""
    try:
        meshes = list(ElementTree.fromstring(read_text(project).lstrip()).iter("MLMesh"))
        matrices = [np.array(mesh.findtext("MLMatrix44", "").split(), float).reshape(4, 4) for mesh in meshes]
        paths = [project.parent / mesh.attrib["filename"].replace("\\", "/") for mesh in meshes]
    except (ElementTree.ParseError, ValueError, KeyError) as error:
        raise InputError(f"{project}: not a MeshLab project of placed scans ({error})") from error
    if not meshes or not np.isfinite(matrices).all():
        raise InputError(f"{project}: it lists no scans, or places one by numbers that are not finite")
    return [Scan(read_vertices(path), matrix) for path, matrix in zip(paths, matrices, strict=True)]


class VoxelMean:
    """The mean over voxels of each voxel's share of hits, so that dense regions count no more than others."""

    def __init__(self, tolerances: int) -> None:
        self.cells = [np.empty(0, np.int64)]
        self.counts = [np.empty((0, 2 * tolerances), np.float32)]

    def add(self, points: np.ndarray, hit: np.ndarray, judged: np.ndarray) -> None:
        """`hit` and `judged` are (N, tolerances)."""
        for grid, shift in enumerate(GRID_SHIFTS):
            # 20 bits an axis tell apart any cells within 10 km of each other.
            x, y, z = (np.floor(points / VOXEL + shift) % 2**20).astype(np.int64).T
            cells, counts = _sum_by(grid << 60 | x << 40 | y << 20 | z, np.hstack([hit, judged]))
            self.cells.append(cells)
            self.counts.append(counts)

    def result(self) -> np.ndarray:
        _, counts = _sum_by(np.concatenate(self.cells), np.concatenate(self.counts))
        hit, judged = np.hsplit(counts, 2)
        shares = (hit / np.maximum(judged, 1)).sum(axis=0, dtype=np.float64)
        return shares / np.maximum(np.count_nonzero(judged, axis=0), 1)


def _sum_by(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, place = np.unique(keys, return_inverse=True)
    sums = [np.bincount(place, column, len(unique)).astype(np.float32) for column in values.T]
    return unique, np.stack(sums, axis=1)


def completeness(points: np.ndarray, scans: Sequence[Scan], tolerances: np.ndarray) -> np.ndarray:
    """How much of the scans has a reconstructed point within the tolerance."""
    tree, mean = KDTree(points), VoxelMean(len(tolerances))
    for scan in scans:
        for chunk in scan.chunks():
            world = chunk @ scan.world_from_scan[:3, :3].T + scan.world_from_scan[:3, 3]
            distance, _ = tree.query(world, distance_upper_bound=2 * tolerances.max())
            complete = distance[:, None] <= tolerances
            mean.add(world, complete, np.ones_like(complete))
    return mean.result()


def accuracy(points: np.ndarray, scans: Sequence[Scan], tolerances: np.ndarray) -> np.ndarray:
    """Of the points that a beam passes through, how many are near its end and not in the space it crossed.

    A point that no beam passes through, or that is only behind surfaces, is not judged.
    """
    nearest, in_free_space = np.full(len(points), np.inf), np.zeros(len(points), bool)
    for scan in scans:
        local = (points - scan.world_from_scan[:3, 3]) @ scan.world_from_scan[:3, :3]
        for chunk in scan.chunks():
            for index, ends in _beams_through(local, chunk):
                np.minimum.at(nearest, index, np.linalg.norm(local[index] - ends, axis=1))
                in_free_space[index[np.vecdot(local[index], ends) < np.vecdot(ends, ends)]] = True
    accurate = nearest[:, None] <= tolerances
    mean = VoxelMean(len(tolerances))
    mean.add(points, accurate, accurate | in_free_space[:, None])
    return mean.result()


def _beams_through(points: np.ndarray, ends: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of point indices (K,), each beside the end (K, 3) of a beam that passes through that point."""
    distance = np.maximum(np.linalg.norm(points, axis=1), 1e-12)
    directions = points / distance[:, None]
    # A beam holds a point if the sine of their angle is small enough. The tree measures chords.
    chords = 2 * np.sin(np.arcsin(np.minimum(BEAM_RADIUS / distance + BEAM_SPREAD, 1)) / 2)
    tree = KDTree(ends / np.linalg.norm(ends, axis=1, keepdims=True), balanced_tree=False)
    counts = tree.query_ball_point(directions, chords, return_length=True)
    reached = np.flatnonzero(counts)
    for batch in np.split(reached, np.flatnonzero(np.diff(np.cumsum(counts[reached]) // MAX_HITS)) + 1):
        beams = np.fromiter(chain.from_iterable(tree.query_ball_point(directions[batch], chords[batch])), int)
        yield np.repeat(batch, counts[batch]), ends[beams]
