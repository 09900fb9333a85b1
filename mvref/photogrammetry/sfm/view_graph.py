"""A database's verified matches, and how well a model agrees with them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mvref.colmap_api import pycolmap
from mvref.graph import Pair
from mvref.io.colmap.database import connected
from mvref.io.colmap.model import posed_cameras
from mvref.io.scene import MatchedKeypoints
from mvref.matching.two_view import epipolar_angles, pixel_size

_EPIPOLAR_ERROR = 6.0  # in units of `pixel_size`, of a model's inliers
_INLIER_SHARE = 0.25  # of a pair's matches; a model with fewer inliers contradicts the pair
_LONG_TRACK = 4  # views; longer tracks are not preferred further, or only distant points would be left


class ViewGraph(MatchedKeypoints):
    """Every photo's keypoints, and the matches of the pairs that overlap, the smaller image id first."""

    @classmethod
    def read(cls, path: Path) -> Self:
        with connected(path) as database:
            scene = database.read_scene()
            return cls(scene.keypoints, database.verified_matches(scene.keypoints), shapes=scene.shapes)

    def write(self, path: Path) -> None:
        """Make these the verified matches of the database that they were read from."""
        with connected(path) as database:
            database.sql.execute("DELETE FROM two_view_geometries WHERE rows = 0")
            for pair, rows in self.matches.items():
                cells = {"rows": len(rows), "data": rows.astype("<u4").tobytes()}
                database.store_verified(database.pair_id(pair), cells)

    @property
    def counts(self) -> dict[Pair, int]:
        return {pair: len(rows) for pair, rows in self.matches.items()}

    def points(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        rows = self.matches[pair]
        return self.keypoints[pair[0]][rows[:, 0]], self.keypoints[pair[1]][rows[:, 1]]

    def thinned(self, enough: int) -> Self:
        """Fewer tracks, each still whole, that leave every pair `enough` matches or all that it has."""
        ends = np.cumsum([0, *map(len, self.keypoints.values())])
        starts = dict(zip(self.keypoints, ends, strict=False))
        nodes = {pair: rows + [starts[name] for name in pair] for pair, rows in self.matches.items()}
        edges = np.concatenate([np.empty((0, 2), int), *nodes.values()])
        links = coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(ends[-1],) * 2)
        count, tracks = connected_components(links, directed=False)
        # One order for all pairs, so that they choose the same tracks.
        priority = np.bincount(tracks).clip(max=_LONG_TRACK) + np.random.default_rng(0).random(count)
        kept = np.zeros(count, bool)
        for of_pair in (tracks[rows[:, 0]] for rows in nodes.values()):
            kept[of_pair[np.argsort(-priority[of_pair])[:enough]]] = True
        matches = {pair: rows[kept[tracks[nodes[pair][:, 0]]]] for pair, rows in self.matches.items()}
        return replace(self, matches=matches)

    def support(self, model: pycolmap.Reconstruction) -> Counter[str]:
        """For each of a model's photos, its inliers less the matches of the pairs that contradict it."""
        cameras = posed_cameras(model)
        totals = Counter(dict.fromkeys(cameras, 0))
        for pair in (pair for pair in self.matches if cameras.keys() >= set(pair)):
            first, second = (cameras[name] for name in pair)
            essential = np.cross(second.to_camera(first.centre), first.rotation @ second.rotation.T).T
            points0, points1 = self.points(pair)
            rays = first.camera.bearings(points0), second.camera.bearings(points1)
            errors = epipolar_angles(essential, *rays) * first.camera.focal_length
            limit = _EPIPOLAR_ERROR * pixel_size(first.camera.size, second.camera.size)
            inliers, count = int((errors < limit).sum()), len(errors)
            totals.update(dict.fromkeys(pair, inliers if inliers >= _INLIER_SHARE * count else -count))
        return totals
