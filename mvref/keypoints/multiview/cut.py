"""Splitting the graph of tracks into components of bounded size, by recursive normalised cuts.

The cuts need pymetis, which has no wheels for Windows. Without it, tracks are joined along their heaviest
links for as long as the bound allows.
"""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from mvref.keypoints.multiview.tracks import bounded_components, connected_components

_WEIGHT_STEPS = 100  # METIS takes whole numbers


def cut_components(tracks: np.ndarray, edges: np.ndarray, similarity: np.ndarray, limit: float) -> np.ndarray:
    """Label each node with its component: whole tracks, and at most `limit` nodes unless it is one track."""
    sizes = np.bincount(tracks)
    links, weights = _track_links(tracks, edges, similarity)
    if find_spec("pymetis") is None:
        return bounded_components(sizes, links, weights, limit)[tracks]
    kept = np.ones(len(links), bool)
    pending = [(np.arange(len(sizes)), np.arange(len(links)), links)]
    while pending:
        for members, ids, local in _oversized(*pending.pop(), sizes, limit):
            side = bisect(len(members), local, weights[ids])
            inside = side[local[:, 0]] == side[local[:, 1]]
            kept[ids[~inside]] = False
            pending.append((members, ids[inside], local[inside]))
    return connected_components(len(sizes), links[kept])[tracks]


def bisect(count: int, links: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each vertex of a connected graph a side, cutting little weight between sides of equal volume."""
    import pymetis

    steps = np.tile(np.ceil(weights * (_WEIGHT_STEPS / weights.max())).astype(np.int64), 2)
    source, target = links.T.ravel(), links[:, ::-1].T.ravel()
    order = np.argsort(source, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(source, minlength=count))])
    volume = np.bincount(source, steps, count)
    index = pymetis.zero_copy_dtype()
    partition = pymetis.part_graph(
        2,
        pymetis.CSRAdjacency(starts.astype(index), target[order].astype(index)),
        vweights=volume.astype(index),
        eweights=steps[order].astype(index),
        recursive=True,
        options=pymetis.Options(seed=0),
    )
    side = np.asarray(partition.vertex_part) == 1
    if side.all() or not side.any():  # METIS can leave one side of a tiny graph empty
        side = np.arange(count) == volume.argmin()
    return side


def _track_links(
    tracks: np.ndarray, edges: np.ndarray, similarity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of tracks that edges join, and each pair's summed similarity."""
    a, b = tracks[edges[:, 0]], tracks[edges[:, 1]]
    between = a != b
    a, b = a[between].astype(np.int64), b[between].astype(np.int64)
    keys, link_of = np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_inverse=True)
    links = np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1).astype(np.int32)
    return links, np.bincount(link_of, similarity[between], len(keys))


def _oversized(
    members: np.ndarray, ids: np.ndarray, links: np.ndarray, sizes: np.ndarray, limit: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The connected parts of a subgraph that need a cut. `links` index `members`; `ids` name the links."""
    part = connected_components(len(members), links)
    large = np.flatnonzero((np.bincount(part, sizes[members]) > limit) & (np.bincount(part) > 1))
    if not len(large):
        return
    local = np.empty(len(members), np.int32)
    for inside, rows in zip(_groups(part, large), _groups(part[links[:, 0]], large), strict=True):
        local[inside] = np.arange(len(inside))
        yield members[inside], ids[rows], local[links[rows]]


def _groups(labels: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    bounds = np.searchsorted(labels[order], [wanted, wanted + 1])
    return [order[start:stop] for start, stop in bounds.T]
