"""Visiting image pairs so that few images are held at once and few are decoded twice."""

import heapq
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Generic

import numpy as np

from mvref.aligners.base import Prepared

CACHE_BYTES = 512 << 20  # that the order is made for, so that it is the same on every machine
_LOOK_AHEAD = 64  # pairs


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


class ViewCache(Generic[Prepared]):
    """Prepared images for a known sequence of pairs, or of larger groups, shared by threads.

    An image goes as soon as its last pair has it. Over budget, the one needed furthest ahead goes too.
    """

    def __init__(self, load: Callable[[int], Prepared], pairs: Iterable[np.ndarray], budget: int) -> None:
        self._load, self._pairs, self._budget = load, [pair.tolist() for pair in pairs], budget
        self._uses: dict[int, deque[int]] = {}
        for step, pair in enumerate(self._pairs):
            for image in pair:
                self._uses.setdefault(image, deque()).append(step)
        self._views: dict[int, Future[Prepared]] = {}
        self._bytes: dict[int, int] = {}
        self._lock = threading.Lock()

    def take(self, step: int) -> tuple[Prepared, ...]:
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

    def _claim(self, image: int) -> Future[Prepared]:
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
