"""Splitting the alignment of a match graph into shards, and aligning them in bounded memory."""

from collections.abc import Generator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mvref.aligners.base import Aligner, JointMatches, PairMatches
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images.image_set import ImageSet
from mvref.keypoints.multiview.partition import connected_components
from mvref.keypoints.shards.views import ViewCache, pair_blocks, pair_order
from mvref.resolution import reduction, rescale_points
from mvref.threads import Threads

_FEWEST_SHARDS = 16


class Plan:
    """The alignment of a graph, split up. It does not depend on the number of threads or machines.

    Each of `shards` lists its steps. A step is one call of the aligner, on the edges of a pair or, if the
    aligner is joint, on those of whole tracks within a block of images.
    """

    def __init__(self, graph: MatchGraph, images: ImageSet, aligner: Aligner[Any]) -> None:
        self.graph, self.images, self.aligner, self._node_images = graph, images, aligner, graph.node_images
        self._view_bytes = np.zeros(len(graph.names), np.int64)
        for image in np.unique(graph.pairs):
            self._view_bytes[image] = aligner.view_bytes(images.size(graph.names[image]))
        order = pair_order(graph.pairs, self._view_bytes)
        size = min(aligner.shard_matches, len(graph.edges) // _FEWEST_SHARDS + 1)
        self._step_edges: list[Any] = [slice(*ends) for ends in pairwise(graph.edge_starts.tolist())]
        if aligner.joint:
            blocks = map(self.edges, _runs(order, pair_blocks(graph.pairs[order], self._view_bytes)))
            self._step_edges = [edges for block in blocks for edges in _by_tracks(graph, block, size)]
            self._step_images = [np.unique(self._node_images[graph.edges[e]]) for e in self._step_edges]
            self.shards = list(np.arange(len(self._step_edges))[:, None])
        else:
            counts, self._step_images = np.diff(graph.edge_starts)[order], list(graph.pairs)
            self.shards = _runs(order, (np.cumsum(counts) - counts) // size)

    def edges(self, steps: np.ndarray) -> np.ndarray:
        return np.r_[tuple(self._step_edges[step] for step in steps)]

    def align(self, steps: Sequence[int], kept: dict[int, Any] | None = None) -> Generator[Flows, None, None]:
        """The flows of each of `steps`. `kept` holds prepared images for a later call, if they all fit."""
        aligner, held = self.aligner, kept if self._view_bytes.sum() <= self.aligner.view_budget() else None

        def load(image: int) -> Any:
            if held is not None and image in held:
                return held[image]
            view = aligner.prepare(self.images.read(self.graph.names[image], aligner.color))
            return view if held is None else held.setdefault(image, view)

        cache = ViewCache(load, (self._step_images[step] for step in steps), aligner.view_budget())
        threads = Threads(aligner.options.workers if aligner.threaded else 1)
        return threads.stream(lambda i: self._align(steps[i], cache.take(i)).cleaned(), range(len(steps)))

    def _align(self, step: int, views: tuple[Any, ...]) -> Flows:
        graph, max_edge, images = self.graph, self.aligner.options.max_edge, self._step_images[step]
        if not self.aligner.joint:
            return self.aligner.align(views[0], views[1], pair_matches(graph, step, self.images, max_edge))
        factors = np.array([reduction(self.images.size(graph.names[image]), max_edge) for image in images])
        seen_in = np.searchsorted(images, self._node_images[ends := graph.edges[self._step_edges[step]]])
        points = rescale_points(graph.points[ends], factors[seen_in])
        return self.aligner.align_jointly(views, JointMatches(seen_in, points))


def pair_matches(graph: MatchGraph, pair: int, images: ImageSet, max_edge: int) -> PairMatches:
    factors0, factors1 = (reduction(images.size(graph.names[i]), max_edge) for i in graph.pairs[pair])
    nodes0, nodes1 = graph.edges[edges := graph.pair_edges(pair)].T
    return PairMatches(
        rescale_points(graph.points[nodes0], factors0),
        rescale_points(graph.points[nodes1], factors1),
        None if graph.warps is None else graph.warps[edges] * (factors1[:, None] / factors0),
        None if graph.scales is None else graph.scales[nodes0] * factors0.mean(),
    )


def _runs(items: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return np.split(items, np.flatnonzero(np.diff(labels)) + 1)


def _by_tracks(graph: MatchGraph, edges: np.ndarray, size: int) -> list[np.ndarray]:
    """`edges` in parts of about `size`, with those of one connected component together."""
    nodes, ends = np.unique(graph.edges[edges].ravel(), return_inverse=True)
    order = np.lexsort((ends[::2], connected_components(len(nodes), ends.reshape(-1, 2))[ends[::2]]))
    return np.array_split(edges[order], -(-len(edges) // size))
