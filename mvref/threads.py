"""Running one function over many items, on threads and under a progress bar."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mvref.progress import with_progress

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Threads:
    count: int = 1
    progress: bool = False

    def map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], title: str = "", unit: str = "photo"
    ) -> list[Answer]:
        """The answers in the items' order. Only work with a title gets a bar."""
        with closing(self.stream(function, items, ahead=len(items))) as answers:
            return list(with_progress(answers, title, bool(title) and self.progress, len(items), unit))

    def stream(
        self, function: Callable[[Item], Answer], items: Iterable[Item], ahead: int = 16
    ) -> Generator[Answer, None, None]:
        """The answers in order, with each thread at most `ahead` items further. Close it to stop them."""
        if self.count <= 1:  # on the caller's thread, which Ctrl-C can interrupt
            yield from map(function, items)
            return
        function = np.errstate(**np.geterr())(function)  # which belongs to a thread
        pool, running = ThreadPoolExecutor(self.count), deque[Future[Answer]]()
        try:
            for item in items:
                running.append(pool.submit(function, item))
                if len(running) > ahead * self.count:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


ONE_THREAD = Threads()
