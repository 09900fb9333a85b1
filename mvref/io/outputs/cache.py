"""The one cache: finished work on disk, under a hash of everything that it was made from.

An entry is written as its maker's own draft and renamed, has a checksum, and is made again if it is damaged.
So jobs can share a cache with no lock, and can be killed at any moment.
"""

import hashlib
import io
import json
import logging
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from mvref.io.outputs import atomic
from mvref.io.outputs.record import Record
from mvref.io.outputs.record import file_digest as file_digest
from mvref.io.provenance import plugin_sources
from mvref.threads import Threads

FORMAT = "v1"  # each format has its own folder, so that no version reads another's entries
Arrays = dict[str, np.ndarray]
Maker = Callable[[Path], object]

log = logging.getLogger(__name__)


def digest(*parts: Any) -> str:
    """A key for any nesting of plain values and arrays."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [str(value.dtype), value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    return value.item() if isinstance(value, np.generic) else str(value)


@cache
def code_digest(kind: type) -> str:
    """A key for a class's name and code, wherever it is imported from. Ours have a `revision`."""
    return digest(kind.__qualname__, sorted(map(file_digest, plugin_sources(kind))))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """An `.npz` file that its reader can make again, so nothing waits for the disk."""
    packed = io.BytesIO()  # on a full disk, older NumPy leaves its archive open and prints a traceback
    np.savez(packed, **arrays)
    try:
        with atomic.atomic_output(path, flush=False) as draft:
            draft.write_bytes(packed.getbuffer())
    except OSError as error:
        if not (isinstance(error, PermissionError) and path.is_file()):  # Windows: another job has it open
            raise atomic.unwritable(path, error, "to the cache") from error


def read_arrays(path: Path) -> Arrays | None:
    """None if the file is absent, or if the checksum of any of its arrays is wrong."""
    # A damaged archive fails in as many ways as it has fields.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        files = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        return {name: np.load(file) for name, file in files.items()}
    return None


class Cache:
    """Entries of each `kind` are in a folder of that name."""

    def __init__(self, root: Path) -> None:
        self.root = root / FORMAT
        try:
            self.root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise atomic.unwritable(root, error, "to the cache (cache_dir)") from error
        for kind in self.root.iterdir():
            atomic.remove_leftovers(kind)

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / f"{key}.npz"

    def place(self, kind: str, key: str) -> Path:
        """Where a folder is, or will be. Nothing is checked, so call it only after a `fill`."""
        return self.root / kind / key

    def arrays(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """The stored arrays; those that are absent or damaged are computed and stored."""
        if (arrays := read_arrays(self.path(kind, key))) is None:
            write_arrays(self.path(kind, key), arrays := compute())
        return arrays

    def folder(self, kind: str, key: str, make: Maker) -> Path:
        """The stored folder, to be read only. If it is absent or damaged, `make` is given an empty one."""
        if not Record(path := self.place(kind, key)).is_whole():
            _make_folder(path, make)
        return path

    def fill(self, kind: str, makers: Mapping[str, Maker], threads: int, title: str) -> list[Path]:
        """`folder` for many keys. Jobs that do this at the same time share the work where there are locks."""

        def attempt(key: str, wait: bool) -> bool:
            with atomic.locked(path := self.place(kind, key), wait) as is_free:
                if is_free and not Record(path).is_whole():
                    log.info("%s: making %s", title, path)
                    _make_folder(path, makers[key])
                return is_free

        pool, keys = Threads(threads), list(makers)
        done = pool.map(partial(attempt, wait=False), keys)  # first what nobody else is making
        if taken := [key for key, is_done in zip(keys, done, strict=True) if not is_done]:
            log.info("%s: waiting for %d that other jobs are making", title, len(taken))
            pool.map(partial(attempt, wait=True), taken)
        return [self.place(kind, key) for key in makers]


def _make_folder(path: Path, make: Maker) -> None:
    try:
        with atomic.draft_of(path) as draft:
            draft.mkdir()
            make(draft)
            if not any(draft.iterdir()):  # a record of no files vouches for nothing
                (draft / "empty").touch()
            Record(draft).adopt(["."])
            atomic.publish(draft, path, lambda: Record(path).is_whole())
    except OSError as error:
        if error.errno not in atomic.NO_ROOM:  # it may be about a file that `make` reads
            raise
        raise atomic.unwritable(path, error, "to the cache") from error
