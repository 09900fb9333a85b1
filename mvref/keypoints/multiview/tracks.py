"""Grouping nodes: greedy tracks, their roots, and connected components."""

import numpy as np

from mvref.compiled import inner_kernel, step


def greedy_tracks(node_images: np.ndarray, edges: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Label each node with its track, from 0. A track has at most one node in each image."""
    parent = np.arange(len(node_images), dtype=np.int32)
    seen = np.full(node_images.max(initial=0) + 1, -1, np.int64)
    ranked = edges[np.argsort(-similarity, kind="stable")]
    _join_tracks(parent, parent.copy(), seen, node_images, ranked)
    _number_sets(parent)
    return parent


def track_roots(tracks: np.ndarray, edges: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Mark the node of each track with the greatest sum of similarities inside that track."""
    intra = tracks[edges[:, 0]] == tracks[edges[:, 1]]
    strength = np.bincount(edges[intra].ravel(), np.repeat(similarity[intra], 2), len(tracks))
    order = np.lexsort((-strength, tracks))
    roots = np.zeros(len(tracks), bool)
    roots[order[np.diff(tracks[order], prepend=-1) != 0]] = True
    return roots


def connected_components(count: int, edges: np.ndarray) -> np.ndarray:
    """Label each of `count` nodes with its component, from 0."""
    parent = np.arange(count, dtype=np.int32)
    _join_within(parent, np.zeros(count), np.ascontiguousarray(edges, np.int32), 0.0)
    _number_sets(parent)
    return parent


def bounded_components(sizes: np.ndarray, links: np.ndarray, weights: np.ndarray, limit: float) -> np.ndarray:
    """Label vertices of the given sizes: join them along links, heaviest first, while within `limit`."""
    parent = np.arange(len(sizes), dtype=np.int32)
    _join_within(parent, sizes.astype(np.float64), links[np.argsort(-weights, kind="stable")], float(limit))
    _number_sets(parent)
    return parent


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


@inner_kernel
def _number_sets(parent: np.ndarray) -> None:
    """Replace each parent by the number of its set. A parent always precedes its children."""
    count = 0
    for node in range(len(parent)):
        if parent[node] == node:
            parent[node] = count
            count += 1
        else:
            parent[node] = parent[parent[node]]
