"""Showing how far long work has come, and what it has cost."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import length_hint
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 30.0

counts = Counter[str]()  # of costly things that this process has done


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log what a stage has cost, for --verbose and the benchmarks."""
    began = time.perf_counter(), time.process_time(), counts["decodings"]
    yield
    costs = time.perf_counter() - began[0], time.process_time() - began[1], counts["decodings"] - began[2]
    logging.getLogger("mvref").debug("Stage %s: %.2f s, %.2f CPU s, %d photos decoded", name, *costs)


class Progress(tqdm):
    """On a terminal, a bar that appears after a second and is wiped. Elsewhere, a line now and then."""

    def __init__(self, title: str, total: int | None, shown: bool, unit: str = "photo") -> None:
        self._is_log, is_off = not (sys.stderr and sys.stderr.isatty()), not (shown and sys.stderr)
        delay, pause = (SECONDS_BETWEEN_LINES,) * 2 if self._is_log else (1, 0.1)
        pace: Any = {"delay": delay, "mininterval": pause, "miniters": 1, "unit_scale": (total or 0) > 9999}
        super().__init__(None, title, total or None, False, unit=unit, disable=is_off, **pace)

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if not self._is_log:
            return super().display(msg, pos)
        if msg is None:
            print(f"{self.desc}: {self.n:,}" + (f" of {self.total:,}" if self.total else ""), file=sys.stderr)


def with_progress(
    items: Iterable[Item], title: str, shown: bool, total: int | None = None, unit: str = "photo"
) -> Iterator[Item]:
    with Progress(title, length_hint(items) or total, shown, unit) as progress:
        for item in items:
            yield item
            progress.update()
