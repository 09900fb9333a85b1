"""Deciding which edges count, with which loss, and which nodes stay put.

Nodes are joined into tracks, and the graph of tracks is split into components of bounded size by recursive
normalised cuts. Those need pymetis, which has no wheels for Windows. Without it, tracks are joined along
their heaviest links for as long as the bound allows.
"""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.graph import MatchGraph

LOOSE_COMPONENT_LIMIT = 2000  # nodes; only repeated structure chains this many together
_WEIGHT_STEPS = 100  # METIS takes whole numbers


class Partition(NamedTuple):
    tracks: np.ndarray  # (N,) labels
    components: np.ndarray  # (N,) labels; an edge between two components is dropped
    fixed: np.ndarray  # (N,) bool
    robust_inter: bool  # whether edges between tracks take the Tukey loss


def partition_graph(graph: MatchGraph, edges: np.ndarray, similarity: np.ndarray, mode: str) -> Partition:
    """The partition of the aligned `edges`, for a `mode` among `mvref.options.PARTITIONS`."""
    tracks = greedy_tracks(graph.node_images, edges, similarity)
    if mode == "intra":
        components = tracks
    elif mode in ("none", "intra_inter"):
        components = connected_components(len(tracks), edges)
    else:
        images = len(graph.names)
        limit = images if mode == "full" else max(LOOSE_COMPONENT_LIMIT, 2 * images)
        components = cut_components(tracks, edges, similarity, limit)
    fixed = np.zeros(len(tracks), bool) if mode == "loose" else track_roots(tracks, edges, similarity)
    return Partition(tracks, components, fixed, robust_inter=mode in ("intra_inter", "full"))


def greedy_tracks(node_images: np.ndarray, edges: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Label each node with its track, from 0. A track has at most one node in each image."""
    parent = np.arange(len(node_images), dtype=np.int32)
    seen = np.full(node_images.max(initial=0) + 1, -1, np.int64)
    _join_tracks(parent, parent.copy(), seen, node_images, edges[np.argsort(-similarity, kind="stable")])
    return parent


def track_roots(tracks: np.ndarray, edges: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Mark the node of each track with the greatest sum of similarities inside that track."""
    intra = tracks[edges[:, 0]] == tracks[edges[:, 1]]
    strength = np.bincount(edges[intra].ravel(), np.repeat(similarity[intra], 2), len(tracks))
    order = np.lexsort((-strength, tracks))
    roots = np.zeros(len(tracks), bool)
    roots[order[np.diff(tracks[order], prepend=-1) != 0]] = True
    return roots


def connected_components(count: int, edges: np.ndarray, sizes: Any = 0, limit: float = 0) -> np.ndarray:
    """Label `count` nodes from 0, joining them along `edges` in order while their `sizes` fit `limit`."""
    parent = np.arange(count, dtype=np.int32)
    _join_within(parent, np.zeros(count) + sizes, np.ascontiguousarray(edges, np.int32), float(limit))
    return parent


def cut_components(tracks: np.ndarray, edges: np.ndarray, similarity: np.ndarray, limit: float) -> np.ndarray:
    """Label each node with its component: whole tracks, and at most `limit` nodes unless it is one track."""
    sizes = np.bincount(tracks)
    # A link stands for all the edges between two tracks, with the sum of their similarities.
    between = tracks[edges[:, 0]] != tracks[edges[:, 1]]
    a, b = tracks[edges[between]].astype(np.int64).T
    keys, link_of = np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_inverse=True)
    links = np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1).astype(np.int32)
    weights = np.bincount(link_of, similarity[between], len(keys))
    if find_spec("pymetis") is None:
        heaviest_first = links[np.argsort(-weights, kind="stable")]
        return connected_components(len(sizes), heaviest_first, sizes, limit)[tracks]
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


@step
def _find(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@inner_kernel
def _join_within(parent: np.ndarray, sizes: np.ndarray, edges: np.ndarray, limit: float) -> None:
    for e in range(len(edges)):
        a, b = _find(parent, edges[e, 0]), _find(parent, edges[e, 1])
        if a != b and sizes[a] + sizes[b] <= limit:
            parent[max(a, b)] = min(a, b)
            sizes[min(a, b)] = sizes[a] + sizes[b]
    _number_sets(parent)


@inner_kernel
def _join_tracks(
    parent: np.ndarray, ring: np.ndarray, seen: np.ndarray, images: np.ndarray, edges: np.ndarray
) -> None:
    """`ring` links the nodes of each track in a cycle; `seen` is the last edge to visit each image."""
    for e in range(len(edges)):
        a, b = _find(parent, edges[e, 0]), _find(parent, edges[e, 1])
        if a == b:
            continue
        node = a
        while seen[images[node]] != e:
            seen[images[node]] = e
            node = ring[node]
        node = ring[b]
        while node != b and seen[images[node]] != e:
            node = ring[node]
        if seen[images[node]] != e:
            parent[max(a, b)] = min(a, b)
            ring[a], ring[b] = ring[b], ring[a]
    _number_sets(parent)


@step
def _number_sets(parent: np.ndarray) -> None:
    """Replace each parent by the number of its set. A parent always precedes its children."""
    count = 0
    for node in range(len(parent)):
        if parent[node] == node:
            parent[node] = count
            count += 1
        else:
            parent[node] = parent[parent[node]]
