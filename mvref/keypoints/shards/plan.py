"""Splitting the alignment of a match graph into shards, and aligning them in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvref.aligners.base import Aligner, JointMatches, PairMatches
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images.image_set import ImageSet
from mvref.keypoints.shards.store import ShardStore
from mvref.keypoints.shards.views import ViewCache, pair_blocks, pair_order
from mvref.resolution import reduction, rescale_points

_FEWEST_SHARDS = 16


@dataclass(frozen=True)
class Plan:
    """The alignment of a graph, split up. It does not depend on the number of threads or machines."""

    graph: MatchGraph
    images: ImageSet
    shards: list[np.ndarray]  # the pair numbers of each, in the order to visit them
    joint: bool = False  # if so, `shards` has edge numbers: whole tracks, within a block of images

    def edges(self, shard: int) -> np.ndarray:
        if self.joint:
            return self.shards[shard]
        starts = self.graph.edge_starts
        return np.concatenate([np.arange(starts[pair], starts[pair + 1]) for pair in self.shards[shard]])


def view_bytes(graph: MatchGraph, images: ImageSet, aligner: Aligner[Any]) -> np.ndarray:
    sizes = np.zeros(len(graph.names), np.int64)
    for image in np.unique(graph.pairs):
        sizes[image] = aligner.view_bytes(images.size(graph.names[image]))
    return sizes


def make_plan(graph: MatchGraph, images: ImageSet, aligner: Aligner[Any]) -> Plan:
    sizes = view_bytes(graph, images, aligner)
    order = pair_order(graph.pairs, sizes)
    size = min(aligner.shard_matches, len(graph.edges) // _FEWEST_SHARDS + 1)
    if not aligner.joint:
        counts = np.diff(graph.edge_starts)[order]
        return Plan(graph, images, _runs(order, (np.cumsum(counts) - counts) // size))
    blocks = _runs(order, pair_blocks(graph.pairs[order], sizes))
    by_block = Plan(graph, images, blocks)
    shards = [
        shard for block in range(len(blocks)) for shard in _by_tracks(graph, by_block.edges(block), size)
    ]
    return Plan(graph, images, shards, joint=True)


def _runs(items: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return np.split(items, np.flatnonzero(np.diff(labels)) + 1)


def _by_tracks(graph: MatchGraph, edges: np.ndarray, size: int) -> list[np.ndarray]:
    """`edges` in shards, with those of one connected component together."""
    from scipy.sparse import coo_array, csgraph  # here, since the default aligner starts sooner without it

    nodes, ends = np.unique(graph.edges[edges], return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    adjacency = coo_array((np.ones(len(edges), bool), (first, second)), shape=(len(nodes),) * 2)
    labels = csgraph.connected_components(adjacency, directed=False)[1][first]
    order = np.lexsort((first, labels))
    return np.array_split(edges[order], -(-len(edges) // size))


def align_shards(
    plan: Plan,
    shards: Sequence[int],
    aligner: Aligner[Any],
    store: ShardStore | None,
    advance: Callable[[int], object] = lambda matches: None,
    kept: dict[int, Any] | None = None,
) -> Iterator[tuple[int, Flows]]:
    """Align the given shards, storing and yielding each as it is finished."""
    graph, images = plan.graph, plan.images

    def load(image: int) -> Any:
        if kept is not None and image in kept:
            return kept[image]
        view = aligner.prepare(images.read(graph.names[image], aligner.color))
        if kept is not None:
            kept[image] = view
        return view

    chosen = [plan.shards[shard] for shard in shards]
    with closing((_align_jointly if plan.joint else _align_pairs)(plan, chosen, aligner, load)) as results:
        for shard in shards:
            parts = []
            for _ in range(1 if plan.joint else len(plan.shards[shard])):
                parts.append(next(results))
                advance(len(parts[-1]))
            flows = Flows.join(parts)
            if store:
                store.write(shard, plan.edges(shard), flows)
            yield shard, flows


def pair_matches(graph: MatchGraph, pair: int, images: ImageSet, max_edge: int) -> PairMatches:
    factors0, factors1 = (reduction(images.size(graph.names[i]), max_edge) for i in graph.pairs[pair])
    own = graph.pair_edges(pair)
    return PairMatches(
        rescale_points(graph.points[graph.edges[own, 0]], factors0),
        rescale_points(graph.points[graph.edges[own, 1]], factors1),
        None if graph.warps is None else graph.warps[own] * (factors1[:, None] / factors0),
        None if graph.scales is None else graph.scales[graph.edges[own, 0]] * factors0.mean(),
    )


def _align_jointly(
    plan: Plan, shards: list[np.ndarray], aligner: Aligner[Any], load: Callable[[int], Any]
) -> Generator[Flows, None, None]:
    """The flows of each shard."""
    graph, node_images = plan.graph, plan.graph.node_images
    groups = [np.unique(node_images[graph.edges[edges]]) for edges in shards]
    cache = ViewCache(load, groups, aligner.view_budget())
    for step, (edges, group) in enumerate(zip(shards, groups, strict=True)):
        factors = np.array(
            [reduction(plan.images.size(graph.names[i]), aligner.options.max_edge) for i in group]
        )
        views = np.searchsorted(group, node_images[graph.edges[edges]])
        matches = JointMatches(views, rescale_points(graph.points[graph.edges[edges]], factors[views]))
        yield aligner.align_jointly(cache.take(step), matches).cleaned()


def _align_pairs(
    plan: Plan, shards: list[np.ndarray], aligner: Aligner[Any], load: Callable[[int], Any]
) -> Generator[Flows, None, None]:
    """The flows of each pair of the shards, in order, with a bounded number in progress."""
    graph, options, pairs = plan.graph, aligner.options, np.concatenate([np.empty(0, np.int64), *shards])
    cache = ViewCache(load, graph.pairs[pairs], aligner.view_budget())

    def align(step: int) -> Flows:
        view0, view1 = cache.take(step)
        matches = pair_matches(graph, pairs[step], plan.images, options.max_edge)
        return aligner.align(view0, view1, matches).cleaned()

    if not aligner.threaded:
        yield from map(align, range(len(pairs)))
        return
    pool = ThreadPoolExecutor(options.workers)
    try:
        running: deque[Future[Flows]] = deque()
        for step in range(len(pairs)):
            running.append(pool.submit(align, step))
            if len(running) > 16 * options.workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
