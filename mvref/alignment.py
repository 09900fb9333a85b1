"""Running an aligner over a whole match graph, in shards and in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from mvref.aligners.base import Aligner, PairMatches
from mvref.errors import InputError
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images import ImageSet
from mvref.resolution import reduction, rescale_points
from mvref.schedule import CACHE_BYTES, ViewCache, pair_order
from mvref.shards import ShardStore, empty_flows, flow_key

_FEWEST_SHARDS = 16


@dataclass(frozen=True)
class Plan:
    """The alignment of a graph, split up. It does not depend on the number of threads or machines."""

    graph: MatchGraph
    images: ImageSet
    shards: list[np.ndarray]  # the pair numbers of each, in the order to visit them

    def edges(self, shard: int) -> np.ndarray:
        starts = self.graph.edge_starts
        return np.concatenate([np.arange(starts[pair], starts[pair + 1]) for pair in self.shards[shard]])


def align_graph(
    graph: MatchGraph, images: ImageSet, aligner: Aligner[Any], kept: dict[int, Any] | None = None
) -> Flows:
    """`kept` holds prepared images from one call to the next, if the cache has room for them all."""
    options = aligner.options
    if options.slurm and options.work_dir is None:
        raise InputError("option slurm needs work_dir, a folder that every node can reach")
    if not len(graph.edges):
        return Flows.zeros(0)
    plan = make_plan(graph, images, aligner)
    store = None
    if options.work_dir is not None:
        store = ShardStore(options.work_dir, flow_key(graph, images, aligner, plan.shards))
    flows = empty_flows(len(graph.edges), store)
    bar = tqdm(desc="Aligning", total=len(flows), unit="match", unit_scale=True, disable=not options.progress)

    def place(shard: int, part: Flows) -> None:
        edges = plan.edges(shard)
        flows.offsets[edges], flows.confidence[edges] = part.offsets, part.confidence

    def gather(shards: Sequence[int]) -> list[int]:
        """Take up those of `shards` that are stored, and return the others."""
        missing = []
        for shard in shards:
            if store and (part := store.read(shard, plan.edges(shard))) is not None:
                place(shard, part)
                bar.update(len(part))
            else:
                missing.append(shard)
        return missing

    with bar:
        missing = gather(range(len(plan.shards)))
        if store and options.slurm:
            from mvref.slurm import align_on_slurm

            align_on_slurm(plan, store, options, missing, gather)
        else:
            if kept is not None and _view_bytes(graph, images, aligner).sum() > CACHE_BYTES:
                kept = None
            for shard, part in align_shards(plan, missing, aligner, store, bar.update, kept):
                place(shard, part)
    return flows


def _view_bytes(graph: MatchGraph, images: ImageSet, aligner: Aligner[Any]) -> np.ndarray:
    sizes = np.zeros(len(graph.names), np.int64)
    for image in np.unique(graph.pairs):
        sizes[image] = aligner.view_bytes(images.size(graph.names[image]))
    return sizes


def make_plan(graph: MatchGraph, images: ImageSet, aligner: Aligner[Any]) -> Plan:
    order = pair_order(graph.pairs, _view_bytes(graph, images, aligner))
    counts = np.diff(graph.edge_starts)[order]
    size = min(aligner.shard_matches, len(graph.edges) // _FEWEST_SHARDS + 1)
    shard_of = (np.cumsum(counts) - counts) // size
    return Plan(graph, images, np.split(order, np.flatnonzero(np.diff(shard_of)) + 1))


def align_shards(
    plan: Plan,
    shards: Sequence[int],
    aligner: Aligner[Any],
    store: ShardStore | None,
    advance: Callable[[int], object] = lambda matches: None,
    kept: dict[int, Any] | None = None,
) -> Iterator[tuple[int, Flows]]:
    """Align the given shards, storing and yielding each as it is finished."""
    pairs = np.concatenate([np.empty(0, np.int64), *(plan.shards[shard] for shard in shards)])
    with closing(_align_pairs(plan, pairs, aligner, kept)) as results:
        for shard in shards:
            parts = []
            for _ in plan.shards[shard]:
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
    )


def _align_pairs(
    plan: Plan, pairs: np.ndarray, aligner: Aligner[Any], kept: dict[int, Any] | None
) -> Generator[Flows, None, None]:
    """The flows of each of `pairs`, in order, with a bounded number in progress."""
    graph, images, options = plan.graph, plan.images, aligner.options

    def load(image: int) -> Any:
        if kept is not None and image in kept:
            return kept[image]
        view = aligner.prepare(images.read(graph.names[image], aligner.color))
        if kept is not None:
            kept[image] = view
        return view

    cache = ViewCache(load, graph.pairs[pairs])

    def align(step: int) -> Flows:
        return aligner.align(
            *cache.take(step), pair_matches(graph, pairs[step], images, options.max_edge)
        ).cleaned()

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
