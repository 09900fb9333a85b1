"""Guarded access to HDF5 files that other programs wrote.

It goes through h5py's low-level interface, which is ten times as quick for a file of many small arrays.
"""

import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from h5py import h5a, h5l, h5o, h5s
from h5py.h5d import DatasetID
from h5py.h5g import GroupID

from mvref.errors import InputError
from mvref.io.hloc.isolation import step
from mvref.io.memory import is_out_of_memory

_BEST_COMPRESSION = 2000  # deflate reaches 1032 to 1
_SMALL = 1 << 16  # bytes
_DEEPEST = 64  # groups

Datasets = dict[str, DatasetID]  # those of one group, by key


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """h5py reports a damaged file with half a dozen kinds of exception. What it did not raise passes."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        if not any(module.partition(".")[0] == "h5py" for module in modules):
            raise
        raise InputError(f"{path}: not an HDF5 file, or a damaged one ({error})") from error


@contextmanager
def opened(path: Path) -> Iterator[GroupID]:
    """The file's root group."""
    step(path)
    # Without locks, files on network mounts and files that a notebook still has open can be read.
    with blamed_on(path), h5py.File(path, "r", locking=False) as file:
        yield member(file.id, "/")


def member(group: GroupID, name: str) -> GroupID | DatasetID:
    return h5o.open(group, encoded(name))


def encoded(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def walk(
    group: GroupID, path: Path, name: str = "", above: tuple[GroupID, ...] = ()
) -> Iterator[tuple[str, GroupID, Datasets]]:
    """The groups below `group`, by relative name, and then itself. Links are followed, into any file."""
    if group in above or len(above) > _DEEPEST:
        raise InputError(f"{path}: the group {name} contains itself")
    step(path)
    keys: list[bytes] = []
    group.links.iterate(keys.append)
    datasets = {}
    for raw in keys:
        step(path)
        key, found = raw.decode(errors="surrogateescape"), h5o.open(group, raw)
        if isinstance(found, GroupID):
            yield from walk(found, path, joined(name, key), (*above, group))
        elif isinstance(found, DatasetID):
            datasets[key] = found
    yield name, group, datasets


def joined(group: str, key: str) -> str:
    return f"{group}/{key}" if group else key


def is_tree(root: GroupID, path: Path) -> bool:
    """Whether everything in the file has one name, and nothing lies in another file."""
    addresses: set[int] = set()

    def is_shared(_: bytes, link: h5l.LinkInfo) -> bool | None:  # anything but None ends the visit
        step(path)
        if link.type != h5l.TYPE_HARD or link.u in addresses:
            return True
        addresses.add(link.u)
        return None

    return not root.links.visit(is_shared, info=True)


def read_numbers(dataset: DatasetID, path: Path, where: str, most_bytes: float = math.inf) -> np.ndarray:
    """Refuses, from the header, what is not an array of numbers or declares more than the file holds."""
    shape, dtype = dataset.shape, dataset.dtype
    if shape is None or dtype.kind not in "iuf":
        raise InputError(f"{where}: expected an array of numbers")
    if not (size := math.prod(shape) * dtype.itemsize):
        return np.zeros(0 if max(shape) > _SMALL else shape, dtype)
    contiguous = dataset.get_offset() is not None
    chunks = () if contiguous else h5py.Dataset(dataset).chunks or ()
    if (declared := max(size, math.prod(chunks) * dtype.itemsize)) > _SMALL:
        stored = stored_bytes(dataset)
        if declared > _BEST_COMPRESSION * stored:
            raise InputError(f"{where}: it declares shape {shape}, but only {stored:,} bytes are stored")
    if size > most_bytes:
        raise InputError(f"{where}: {size:,} bytes, which is over the limit of {most_bytes:,}")
    step(path, size)
    values = np.zeros(shape, dtype)
    dataset.read(h5s.ALL, h5s.ALL, values)
    return values


def stored_bytes(dataset: DatasetID) -> int:
    return min(dataset.get_storage_size(), h5py.h5i.get_file_id(dataset).get_filesize())


def copy_attributes(source: GroupID | DatasetID, target: GroupID | DatasetID) -> None:
    for index in range(h5a.get_num_attrs(source)):
        attribute = h5a.open(source, index=index)
        copy = h5a.create(target, attribute.name, attribute.get_type().copy(), attribute.get_space())
        if (shape := attribute.shape) is not None:
            dtype = attribute.dtype
            values, kind = np.zeros(shape, dtype), h5py.h5t.py_create(dtype)
            attribute.read(values, kind)
            copy.write(values, kind)
