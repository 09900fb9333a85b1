"""Telling cameras that contradict each other from things that move, by what each pair of photos shows.

A tile that violates the epipolar geometry of a pair whose other tiles confirm it lies on something that
moves. A pair that has nothing but violations contradicts the cameras.
"""

from collections.abc import Mapping
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.triangulation import ray_errors
from mvref.photogrammetry.check.matches import Pair

_LEAST_TILES = 5  # by which a pair is judged
_BY_CHANCE = 0.15  # the share of a pair's tiles that may fit wrong cameras
_GROSS = 3.0  # times the limit of an inlier
_STRONG = 0.3  # of the matches of a frame's best pair


class Consistency(NamedTuple):
    moving: np.ndarray  # (P,) the tracks that fit no still scene
    coincidental: np.ndarray  # (P,) those that fit a pair of cameras which nearly all of its others refute
    pairs: np.ndarray  # (M, 2) of images that share tracks
    counts: np.ndarray  # (M,) of those that do not move
    agreeing: np.ndarray  # (M,) whether most of them lie on their epipolar lines
    contradicted: np.ndarray  # (M,) or nearly all far off those


def pair_consistency(cameras: CameraSet, tracks: Tracks, fits: np.ndarray, limits: np.ndarray) -> Consistency:
    """The observations `fits` (N,) fit their points, within `limits` (N,) in radians."""
    rays, origins = (at(tracks.image_of, tracks.pixels) for at in (cameras.bearings, cameras.origins))
    places = np.array([*combinations(range(tracks.lengths.max(initial=2)), 2)])
    point_of, which = np.nonzero(tracks.lengths[:, None] > places[:, 1])
    rows0, rows1 = tracks.starts[point_of] + places[which].T
    images = np.sort([tracks.image_of[rows0], tracks.image_of[rows1]], axis=0)
    keys, pair_of = np.unique(images[0] * len(cameras) + images[1], return_inverse=True)
    angles = ray_errors(rays[rows0], rays[rows1], origins[rows1] - origins[rows0])
    errors = angles / np.maximum(limits[rows0], limits[rows1])

    def counts(mask: np.ndarray) -> np.ndarray:
        return np.bincount(pair_of, mask, len(keys))

    def tracks_with(mask: np.ndarray) -> np.ndarray:
        return np.bincount(point_of, mask, len(tracks)) > 0

    # Two views fit any scale, so only longer tracks confirm a pair.
    is_long, fitting = tracks.lengths[point_of] > 2, fits[rows0] & fits[rows1]
    confirming = counts(is_long & fitting)
    confirmed = confirming >= np.maximum(_LEAST_TILES, _BY_CHANCE * counts(is_long))
    moving = tracks_with(confirmed[pair_of] & (errors > 1))
    still = ~moving[point_of]
    refuted = (counts(is_long & still) >= _LEAST_TILES) & (confirming < _BY_CHANCE * counts(is_long & still))
    agreeing = 2 * counts(still & (errors <= 1)) > counts(still)
    contradicted = counts(still & (errors > _GROSS)) > np.maximum(0.7 * counts(still), _LEAST_TILES - 1)
    coincidental = tracks_with(fitting & (refuted | contradicted)[pair_of])
    pairs = np.column_stack(np.divmod(keys, len(cameras)))
    return Consistency(moving, coincidental, pairs, counts(still), agreeing, contradicted)


def contradictions(found: Consistency, frames: np.ndarray, matches: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows of the pairs that contradict the cameras; whether each is decisive, and whether it is strong.

    Any scene with look-alikes has a few false pairs, but stronger true ones tie the same `frames` (M, 2)
    together. Where a contradicted pair is the strongest tie, by its `matches` (M,), the model has followed a
    false one. It is strong if its frames have no far better matched pair.
    """
    rows, count = np.flatnonzero(found.contradicted & (matches > 0)), frames.max(initial=0) + 1
    rows, best = rows[np.argsort(-matches[rows], kind="stable")], np.zeros(count)
    np.maximum.at(best, frames, matches[:, None])
    joined, is_decisive = DisjointSet(range(count)), np.zeros(len(matches), bool)
    for row in np.argsort(-matches, kind="stable")[: np.count_nonzero(matches)].tolist():
        if found.agreeing[row]:
            joined.merge(*frames[row].tolist())
        is_decisive[row] = not joined.connected(*frames[row].tolist())
    return rows, is_decisive[rows], matches[rows] > _STRONG * best[frames[rows]].min(axis=1)


def weak_links(order: list[int], parts: list[np.ndarray], matches: Mapping[Pair, int]) -> list[Pair]:
    """The pairs that join the photos in `order` across the parts: the best matched, or else neighbours."""
    joined, links = DisjointSet(order), []
    for part in parts:
        for pair in pairwise(image for image in part.tolist() if image in joined):
            joined.merge(*pair)
    for pair in [*sorted(matches, key=lambda pair: -matches[pair]), *pairwise(order)]:
        if pair[0] in joined and pair[1] in joined and joined.merge(*pair):
            links.append(pair)
    return sorted(links)
