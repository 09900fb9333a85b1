"""A database's verified matches, and how well a model agrees with them."""

import sqlite3
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.graph import Pair
from mvref.io.colmap.database import Database
from mvref.io.colmap.model import posed_cameras
from mvref.matching.pairs import overlapping_groups
from mvref.photogrammetry.sfm.two_view import pixel_size

_EPIPOLAR_ERROR = 6.0  # in units of `pixel_size`; a model explains the matches that are within it
_EXPLAINED_SHARE = 0.25  # of a pair's matches; a model that explains fewer contradicts the pair
_LONG_TRACK = 4  # views; longer tracks are not preferred further, or only distant points would be left


@dataclass(frozen=True)
class ViewGraph:
    keypoints: dict[str, np.ndarray]  # (N, 2) of every photo
    matches: dict[Pair, np.ndarray]  # (M, 2) of the pairs that overlap, the smaller image id first

    @classmethod
    def read(cls, path: Path) -> "ViewGraph":
        with closing(sqlite3.connect(path)) as sql:
            scene = Database(sql, path).read_scene(verified_only=True)
        return cls(scene.keypoints, scene.matches)

    def write(self, path: Path) -> None:
        """Make these the only verified matches of the database that they were read from."""
        with closing(sqlite3.connect(path)) as sql, sql:
            database = Database(sql, path)
            sql.execute("UPDATE two_view_geometries SET rows = 0, data = NULL")
            for pair, rows in self.matches.items():
                sql.execute(
                    "UPDATE two_view_geometries SET rows = ?, data = ? WHERE pair_id = ?",
                    (len(rows), rows.astype("<u4").tobytes(), database.pair_id(pair)),
                )
            sql.execute("DELETE FROM two_view_geometries WHERE rows = 0")

    @property
    def counts(self) -> dict[Pair, int]:
        return {pair: len(rows) for pair, rows in self.matches.items()}

    def groups(self, least: int = 1) -> list[list[str]]:
        return overlapping_groups(sorted(self.keypoints), self.counts, least)

    def points(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        rows = self.matches[pair]
        return self.keypoints[pair[0]][rows[:, 0]], self.keypoints[pair[1]][rows[:, 1]]

    def thinned(self, enough: int) -> "ViewGraph":
        """Fewer tracks, each still whole, that leave every pair `enough` matches or all that it has."""
        if not self.matches:
            return self
        ends = np.cumsum([0, *map(len, self.keypoints.values())])
        starts = dict(zip(self.keypoints, ends, strict=False))
        nodes = {
            pair: np.add(rows, (starts[pair[0]], starts[pair[1]])) for pair, rows in self.matches.items()
        }
        edges = np.concatenate(list(nodes.values()))
        links = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(ends[-1],) * 2)
        count, tracks = connected_components(links, directed=False)
        # One order for all pairs, so that they choose the same tracks.
        priority = np.bincount(tracks).clip(max=_LONG_TRACK) + np.random.default_rng(0).random(count)
        kept = np.zeros(count, bool)
        for own in (tracks[rows[:, 0]] for rows in nodes.values()):
            kept[own[np.argsort(-priority[own])[:enough]]] = True
        return replace(
            self, matches={pair: rows[kept[tracks[nodes[pair][:, 0]]]] for pair, rows in self.matches.items()}
        )


@dataclass(frozen=True)
class Agreement:
    """What a model makes of the verified pairs among its photos."""

    explained: dict[Pair, int]  # matches that lie on their epipolar lines
    contradicted: dict[Pair, int]  # all matches of the pairs that it does not explain
    placed: list[str]

    @classmethod
    def of(cls, model: pycolmap.Reconstruction, graph: ViewGraph) -> "Agreement":
        cameras = posed_cameras(model)
        explained, contradicted = {}, {}
        for pair, rows in graph.matches.items():
            if pair[0] in cameras and pair[1] in cameras:
                camera0, camera1 = cameras[pair[0]], cameras[pair[1]]
                limit = _EPIPOLAR_ERROR * pixel_size(camera0.camera.size, camera1.camera.size)
                count = int((_sampson_errors(camera0, camera1, *graph.points(pair)) < limit).sum())
                if count >= _EXPLAINED_SHARE * len(rows):
                    explained[pair] = count
                else:
                    contradicted[pair] = len(rows)
        return cls(explained, contradicted, sorted(cameras))

    def misplaced(self) -> list[str]:
        """The photos with more matches against their place than for it."""
        support, opposition = _by_photo(self.explained), _by_photo(self.contradicted)
        return [name for name in self.placed if opposition[name] > support[name]]


def _by_photo(counts: Mapping[Pair, int]) -> Counter[str]:
    totals: Counter[str] = Counter()
    for pair, count in counts.items():
        totals.update(dict.fromkeys(pair, count))
    return totals


def _sampson_errors(
    camera0: PosedCamera, camera1: PosedCamera, points0: np.ndarray, points1: np.ndarray
) -> np.ndarray:
    """In pixels; NaN where a lens has no inverse."""
    rotation = camera1.rotation @ camera0.rotation.T
    essential = np.cross(camera1.to_camera(camera0.centre), rotation.T).T
    rays0, rays1 = camera0.camera.unproject(points0), camera1.camera.unproject(points1)
    lines1, lines0 = rays0 @ essential.T, rays1 @ essential
    gradients = np.hstack(
        [lines0[:, :2] / camera0.camera.focal_length, lines1[:, :2] / camera1.camera.focal_length]
    )
    return np.abs((rays1 * lines1).sum(axis=1)) / np.maximum(np.linalg.norm(gradients, axis=1), 1e-30)
