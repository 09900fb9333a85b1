"""Keeping decoded photos, so that each is decoded once however many there are."""

import os
import shutil
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from mmap import ALLOCATIONGRANULARITY, mmap
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np

from mvref.io.images.image_set import StrPath
from mvref.io.memory import cache_bytes
from mvref.options import Options
from mvref.patches.pyramid import Pyramid

CLEARANCE_LEVEL = 1
_BYTES_FOR_A_THREAD = 512 << 20  # enough for a photo and its views, when the rest is on disk
_MOST_MAPPED = 128  # photos; each holds a file descriptor
_SPARE_DISK = 2 << 30  # bytes


class Photo(NamedTuple):
    pyramid: Pyramid
    clearance: np.ndarray | None  # on level 1: the distance to the nearest masked pixel, up to 255

    def level(self, level: int) -> np.ndarray:
        start, width, height = self.pyramid.levels[level]
        return self.pyramid.pixels[start : start + width * height].reshape(height, width)

    def is_clear(self, pixels: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
        """Whether nothing is masked within `radius` of each pixel (N, 2), both on level 0."""
        if self.clearance is None:
            return np.ones(len(pixels), bool)
        last = np.array(self.clearance.shape[::-1]) - 1
        x, y = np.clip(np.rint(np.nan_to_num(pixels) / 2**CLEARANCE_LEVEL), 0, last).astype(int).T
        return self.clearance[y, x] > np.minimum(radius / 2**CLEARANCE_LEVEL, 254)


class Room(NamedTuple):
    """Where decoded photos may go."""

    memory: float | None = None  # as the option
    folder: StrPath | None = None  # by default, the system's for temporary files
    threads: int = 1

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(options.memory, options.work_dir, options.workers)


class PhotoStore:
    """Threads may share it. `sizes` are the photos' bytes.

    If they do not all fit in memory they also go to disk, and those that were used longest ago are dropped.
    """

    def __init__(self, sizes: Sequence[int], room: Room) -> None:
        self._sizes, self._room, self._budget = sizes, room, cache_bytes(room.memory)
        self._disk = _Disk(room.folder) if sum(sizes) > self._budget else None
        if self._disk:
            self._budget = min(self._budget, room.threads * _BYTES_FOR_A_THREAD)
        self._held: OrderedDict[int, Future[Photo]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Sequence[int], Room]]:
        """Another process starts with none, and uses its own machine's disk."""
        return type(self), (self._sizes, self._room._replace(folder=None))

    def emptied(self) -> Self:
        return type(self)(self._sizes, self._room)

    def get(self, image: int, decode: Callable[[int], Photo]) -> Photo:
        with self._lock:
            if ours := image not in self._held:
                self._held[image] = Future()
            future = self._held[image]
            self._held.move_to_end(image)
            while ours and self._is_overfull():
                self._held.popitem(last=False)
        if ours:
            try:
                if (photo := self._disk.read(image) if self._disk else None) is None:
                    photo = decode(image)
                    if self._disk:
                        self._disk.write(image, photo)
                future.set_result(photo)
            except BaseException as error:
                future.set_exception(error)
        return future.result()

    def _is_overfull(self) -> bool:
        if self._disk is None or len(self._held) <= 2:
            return False
        return len(self._held) > _MOST_MAPPED or sum(self._sizes[i] for i in self._held) > self._budget

    def clear(self) -> None:
        self._held.clear()


class _Place(NamedTuple):
    file: IO[bytes]
    start: int
    length: int
    pyramid: Pyramid  # without its pixels


class _Disk:
    """Files without a name, which a killed run cannot leave behind. They take half the free space at most.

    Mapping a photo back costs next to nothing, and the system keeps as much in memory as it has room for.
    """

    def __init__(self, folder: StrPath | None) -> None:
        self._folder, self._written = Path(folder or tempfile.gettempdir()), 0
        self._places: dict[int, _Place] = {}
        self._idle: list[IO[bytes]] = []  # a thread takes one to write to, so that none waits for another

    def write(self, image: int, photo: Photo) -> None:
        """A photo for which there is no space is decoded again instead."""
        arrays = [photo.pyramid.pixels, *([] if photo.clearance is None else [photo.clearance])]
        length = sum(array.nbytes for array in arrays)
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            if image in self._places or shutil.disk_usage(self._folder).free < max(
                self._written, _SPARE_DISK
            ):
                return
            try:
                file = self._idle.pop()
            except IndexError:
                file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                weakref.finalize(self, file.close)
            end = file.seek(0, os.SEEK_END)
            start = file.seek(end + -end % ALLOCATIONGRANULARITY)
            if sum(file.write(array.data) for array in arrays) == length:
                self._places[image] = _Place(file, start, length, photo.pyramid._replace(pixels=np.empty(0)))
                self._written += length
            self._idle.append(file)

    def read(self, image: int) -> Photo | None:
        if image not in self._places:
            return None
        file, start, length, pyramid = self._places[image]
        try:
            mapped = mmap(file.fileno(), length, offset=start)
        except OSError:  # too many files are open, or the file system cannot map
            return None
        last, width, height = pyramid.levels[-1]
        pixels = np.frombuffer(mapped, np.uint16, last + width * height)
        rest = np.frombuffer(mapped, np.uint8)[pixels.nbytes :]
        clearance = rest.reshape(pyramid.levels[CLEARANCE_LEVEL, :0:-1]) if len(rest) else None
        return Photo(pyramid._replace(pixels=pixels), clearance)
