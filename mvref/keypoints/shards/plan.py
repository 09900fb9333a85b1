"""Splitting the alignment of a match graph into shards, and aligning them in bounded memory.

Pairs are visited so that few images are held at once and few are decoded twice.
"""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future
from itertools import pairwise
from typing import Any

import numpy as np

from mvref.aligners.base import Aligner, JointMatches, PairMatches
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images.image_set import ImageSet
from mvref.keypoints.multiview.partition import connected_components
from mvref.resolution import reduction, rescale_points
from mvref.threads import Threads

_FEWEST_SHARDS = 16
CACHE_BYTES = 512 << 20  # that the order is made for, so that it is the same on every machine
_LOOK_AHEAD = 64  # pairs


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
        graph, images, edges = self.graph, self._step_images[step], self._step_edges[step]
        sizes, ends = (self.images.size(graph.names[image]) for image in images), graph.edges[edges]
        factors = np.array([reduction(size, self.aligner.options.max_edge) for size in sizes])
        if self.aligner.joint:
            seen_in = np.searchsorted(images, self._node_images[ends])
            points = rescale_points(graph.points[ends], factors[seen_in])
            return self.aligner.align_jointly(views, JointMatches(seen_in, points))
        points0, points1 = (rescale_points(graph.points[ends[:, side]], factors[side]) for side in (0, 1))
        warps = None if graph.warps is None else graph.warps[edges] * (factors[1, :, None] / factors[0])
        scales = None if graph.scales is None else graph.scales[ends[:, 0]] * factors[0].mean()
        return self.aligner.align(views[0], views[1], PairMatches(points0, points1, warps, scales))


def _runs(items: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    return np.split(items, np.flatnonzero(np.diff(labels)) + 1)


def _by_tracks(graph: MatchGraph, edges: np.ndarray, size: int) -> list[np.ndarray]:
    """`edges` in parts of about `size`, with those of one connected component together."""
    nodes, ends = np.unique(graph.edges[edges].ravel(), return_inverse=True)
    order = np.lexsort((ends[::2], connected_components(len(nodes), ends.reshape(-1, 2))[ends[::2]]))
    return np.array_split(edges[order], -(-len(edges) // size))


def pair_order(pairs: np.ndarray, view_bytes: np.ndarray, budget: int = CACHE_BYTES) -> np.ndarray:
    """An order for (P, 2) pairs: a block of images stays in the cache while their neighbours stream past."""
    ranked = _clustered(pairs, len(view_bytes))
    room = max(budget - 3 * int(view_bytes.max(initial=0)), 1)
    rank, block = np.argsort(ranked), np.cumsum(view_bytes[ranked]) // room
    early, late = np.sort(rank[pairs], axis=1).T
    return np.lexsort((early, late, block[early]))


def pair_blocks(pairs: np.ndarray, view_bytes: np.ndarray, budget: int = CACHE_BYTES) -> np.ndarray:
    """A number for each of (P, 2) pairs, which rises whenever the images so far would not fit the cache."""
    blocks, held = np.zeros(len(pairs), np.int64), set[int]()
    for step, pair in enumerate(pairs.tolist()):
        if not held.issuperset(pair) and view_bytes[[*held.union(pair)]].sum() > budget:
            blocks[step], held = 1, set()
        held.update(pair)
    return np.cumsum(blocks)


def _clustered(pairs: np.ndarray, count: int) -> np.ndarray:
    """The images, each next one being that with the most neighbours among those already taken."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for first, second in pairs.tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    waiting, order = dict.fromkeys(range(count), 0), []  # each with minus its number of such neighbours
    heap = [(0, image) for image in range(count)]
    while waiting:
        if waiting.pop(image := heapq.heappop(heap)[1], None) is not None:
            order.append(image)
            for neighbour in filter(waiting.__contains__, neighbours[image]):
                waiting[neighbour] -= 1
                heapq.heappush(heap, (waiting[neighbour], neighbour))
    return np.array(order, np.int64)


class ViewCache:
    """Prepared images for a known sequence of pairs, or of larger groups, shared by threads.

    An image goes as soon as its last pair has it. Over budget, the one needed furthest ahead goes too.
    """

    def __init__(self, load: Callable[[int], Any], pairs: Iterable[np.ndarray], budget: int) -> None:
        self._load, self._pairs, self._budget = load, [pair.tolist() for pair in pairs], budget
        self._uses: dict[int, deque[int]] = {}
        for step, pair in enumerate(self._pairs):
            for image in pair:
                self._uses.setdefault(image, deque()).append(step)
        self._views: dict[int, Future[Any]] = {}
        self._bytes: dict[int, int] = {}
        self._lock = threading.Lock()

    def take(self, step: int) -> tuple[Any, ...]:
        """The views of pair number `step`, which is asked for once."""
        claimed = [self._claim(image) for image in self._pairs[step]]
        if not all(view.done() for view in claimed):  # rather than wait, decode the next image that is needed
            with self._lock:
                coming = (image for pair in self._pairs[step + 1 : step + 1 + _LOOK_AHEAD] for image in pair)
                wanted = [image for image in coming if self._uses[image] and image not in self._views]
            for image in wanted[:1]:
                self._claim(image)
        views = tuple(view.result() for view in claimed)
        with self._lock:
            for image in self._pairs[step]:
                self._uses[image].remove(step)
                if not self._uses[image]:
                    self._drop(image)
            while sum(self._bytes.values()) > self._budget:
                self._drop(max(self._bytes, key=lambda image: self._uses[image][0]))
        return views

    def _claim(self, image: int) -> Future[Any]:
        """Load `image` on this thread, unless another has it in hand."""
        with self._lock:
            if image in self._views:
                return self._views[image]
            future = self._views[image] = Future()
        try:
            view = self._load(image)
        except BaseException as error:
            future.set_exception(error)
            raise
        with self._lock:
            if self._uses[image]:
                self._bytes[image] = view.nbytes
            else:  # its last pair was served while it was being loaded ahead
                self._drop(image)
        future.set_result(view)
        return future

    def _drop(self, image: int) -> None:
        self._views.pop(image, None)
        self._bytes.pop(image, None)
