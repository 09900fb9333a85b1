"""Guarded access to HDF5 files that other programs wrote."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mvref.errors import InputError
from mvref.io.hloc.isolation import step

_BEST_COMPRESSION = 2000  # deflate reaches 1032 to 1
_SMALL = 1 << 16  # bytes
_DEEPEST = 64  # groups


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """h5py reports a damaged file with half a dozen kinds of exception."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path}: not an HDF5 file, or a damaged one ({error})") from error


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    step(path)
    # Without locks, files on network mounts and files that a notebook still has open can be read.
    with blamed_on(path), h5py.File(path, "r", locking=False) as file:
        yield file


def walk(
    group: h5py.Group, path: Path, name: str = "", above: tuple[Any, ...] = ()
) -> Iterator[tuple[str, h5py.Group]]:
    """`group` and every group below it, by relative name. Links are followed, also into other files."""
    if group in above or len(above) > _DEEPEST:
        raise InputError(f"{path}: the group {name} contains itself")
    step(path)
    yield name, group
    for key in group:
        step(path)
        if isinstance(member := group[key], h5py.Group):
            yield from walk(member, path, f"{name}/{key}" if name else key, (*above, group))


def holds(group: h5py.Group, key: str) -> bool:
    return isinstance(group.get(key), h5py.Dataset)


def check_numbers(dataset: h5py.Dataset, where: str) -> None:
    """Refuse, from the header alone, what is not an array of numbers or declares more than the file holds."""
    if dataset.shape is None or dataset.dtype.kind not in "iuf":
        raise InputError(f"{where}: expected an array of numbers")
    declared = max(math.prod(dataset.shape), math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    if dataset.size and declared > max(_SMALL, _BEST_COMPRESSION * stored):
        raise InputError(f"{where}: it declares shape {dataset.shape}, but only {stored:,} bytes are stored")


def read_numbers(dataset: h5py.Dataset, path: Path, where: str) -> np.ndarray:
    check_numbers(dataset, where)
    step(path, dataset.nbytes)
    return np.asarray(dataset[()]) if dataset.size else np.zeros(dataset.shape, dataset.dtype)


def copy_attributes(source: Any, target: Any) -> None:
    for key in source.attrs:
        target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)
