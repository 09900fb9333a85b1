"""The one store of decoded photos, so that each is decoded once however many there are."""

import os
import shutil
import tempfile
import threading
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mvref.io.memory import cache_bytes
from mvref.options import Options

_BYTES, _BYTES_FOR_A_THREAD = 512 << 20, 128 << 20  # enough for the photos in work, and their neighbours
_MOST_MAPPED = 128  # each holds a file descriptor
_SPARE_DISK = 2 << 30  # bytes

Entry = tuple[np.ndarray, Any]  # pixels, and a small description of them


class PhotoStore:
    """Pixels by key. Threads may share it, and another process starts with none.

    Those used longest ago go to a file without a name, which a killed run cannot leave behind. Mapping them
    back costs next to nothing, since the system keeps as much of the file in memory as it has room for.
    """

    def __init__(self, options: Options | None = None) -> None:
        options = options or Options()
        self._budget = min(cache_bytes(options.memory), _BYTES + options.workers * _BYTES_FOR_A_THREAD)
        self._folder, self._used = Path(options.work_dir or tempfile.gettempdir()), 0
        self._held: OrderedDict[Hashable, tuple[Entry, int]] = OrderedDict()  # with its share of the budget
        self._on_disk: dict[Hashable, tuple[Callable[[], np.memmap], Any]] = {}
        self._lock, self._making = threading.Lock(), defaultdict[Hashable, threading.Lock](threading.Lock)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def get(self, key: Any, make: Callable[[], Entry]) -> Entry:
        """What `make` returns. It is called once for each key, unless the disk is too full."""
        with self._making[key]:
            with self._lock:
                if key in self._held:
                    self._held.move_to_end(key)
                    return self._held[key][0]
                with suppress(KeyError, OSError):  # too many files are open, or the file system cannot map
                    mapped, description = self._on_disk[key]
                    return self._hold(key, (np.asarray(mapped()), description), self._budget // _MOST_MAPPED)
            entry = make()
            with self._lock:
                return self._hold(key, entry, 0)

    def _hold(self, key: Hashable, entry: Entry, least: int) -> Entry:
        self._held[key] = entry, (size := max(entry[0].nbytes, least))
        self._used += size
        while self._used > self._budget and len(self._held) > 2:
            oldest, ((pixels, description), size) = self._held.popitem(last=False)
            self._used -= size
            with suppress(OSError):
                start = self._file.seek(0, os.SEEK_END)
                if oldest not in self._on_disk and shutil.disk_usage(self._folder).free > max(
                    start, _SPARE_DISK
                ):
                    start = self._file.seek(start + -start % 64)
                    if self._file.write(np.ascontiguousarray(pixels).data) == pixels.nbytes > 0:
                        mapped = partial(np.memmap, self._file, pixels.dtype, "c", start, pixels.shape)
                        self._on_disk[oldest] = mapped, description
        return entry

    @cached_property
    def _file(self) -> IO[bytes]:
        self._folder.mkdir(parents=True, exist_ok=True)
        file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file


shared_store = ContextVar[PhotoStore | None]("shared_store", default=None)


@contextmanager
def sharing_photos(options: Options) -> Iterator[None]:
    """Let all that reads photos within this context share one store. Their files must not change."""
    token = shared_store.set(PhotoStore(options))
    try:
        yield
    finally:
        shared_store.reset(token)
