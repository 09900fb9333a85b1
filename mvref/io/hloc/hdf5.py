"""Guarded access to HDF5 files that other programs wrote.

It goes through h5py's low-level interface, which is ten times as quick for a file of many small arrays.
"""

import errno
import math
import os
import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5o, h5p, h5s, h5t
from h5py.h5d import DatasetID
from h5py.h5g import GroupID

from mvref.errors import InputError
from mvref.io.hloc.isolation import step
from mvref.io.limits import check_limit
from mvref.io.memory import is_out_of_memory
from mvref.io.outputs.atomic import NO_ROOM

_BEST_COMPRESSION = 2000  # deflate reaches 1032 to 1
_SMALL = 1 << 16  # bytes
_DEEPEST = 64  # groups

Datasets = dict[str, DatasetID]  # those of one group, by key


@contextmanager
def opened(path: Path) -> Iterator[GroupID]:
    """Yield the root group. The block's `InputError`, and whatever h5py raises in it, get the file's name."""
    step(file=path)
    try:
        # Without locks, files on network mounts and files that a notebook still has open can be read.
        with h5py.File(path, "r", locking=False) as file:
            yield member(file.id, "/")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from error
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        if not any(module.partition(".")[0] == "h5py" for module in modules):
            raise
        if (code := re.search(r"errno = (\d+)", str(error))) and int(code[1]) in (*NO_ROOM, errno.EIO):
            raise OSError(int(code[1]), os.strerror(int(code[1]))) from error
        raise InputError(f"{path}: not an HDF5 file, or a damaged one ({error})") from error


def member(group: GroupID, name: str) -> GroupID | DatasetID:
    return h5o.open(group, _encoded(name))


def walk(
    group: GroupID, prefix: str = "", above: tuple[GroupID, ...] = ()
) -> Iterator[tuple[str, GroupID, Datasets]]:
    """The groups below `group` and then itself, each with its name and a slash. Links are followed."""
    if group in above or len(above) > _DEEPEST:
        raise InputError(f"the group {prefix} contains itself")
    keys: list[bytes] = []
    group.links.iterate(keys.append)
    datasets = {}
    for raw in keys:
        step()
        key, found = raw.decode(errors="surrogateescape"), h5o.open(group, raw)
        if isinstance(found, GroupID):
            yield from walk(found, f"{prefix}{key}/", (*above, group))
        elif isinstance(found, DatasetID):
            datasets[key] = found
    yield prefix, group, datasets


def read_numbers(dataset: DatasetID, where: str, most_bytes: float = math.inf) -> np.ndarray:
    """Read an array of numbers. One that declares more than the file holds is refused from its header."""
    shape, dtype = dataset.shape, dataset.dtype
    if shape is None or dtype.kind not in "iuf":
        raise InputError(f"{where}: expected an array of numbers")
    if not (size := math.prod(shape) * dtype.itemsize):
        return np.zeros(0 if max(shape) > _SMALL else shape, dtype)
    chunks = h5py.Dataset(dataset).chunks or () if dataset.get_offset() is None else ()
    if (declared := max(size, math.prod(chunks) * dtype.itemsize)) > _SMALL:
        stored = min(dataset.get_storage_size(), h5py.h5i.get_file_id(dataset).get_filesize())
        if declared > _BEST_COMPRESSION * stored:
            raise InputError(f"{where}: it declares shape {shape}, but only {stored:,} bytes are stored")
    check_limit(size, most_bytes, "bytes", where)
    step(size)
    dataset.read(h5s.ALL, h5s.ALL, values := np.zeros(shape, dtype))
    return values


def copy_file(source: Path, target: Path, replaced: Mapping[str, np.ndarray]) -> None:
    """Copy all but the content of the datasets so named. Links become copies, so none is written through."""
    size = source.stat().st_size
    with opened(source) as root:
        new = h5py.File(target, "w", locking=False)  # never closed after a failed write: that would crash
        (with_parents := h5p.create(h5p.LINK_CREATE)).set_create_intermediate_group(True)
        for prefix, group, datasets in walk(root):
            try:
                copy = h5g.create(new.id, _encoded(prefix or "/"), with_parents)
            except ValueError:  # it was made as the parent of another
                copy = member(new.id, prefix or "/")
            _copy_attributes(group, copy)
            for key, dataset in datasets.items():
                step(min(dataset.get_storage_size(), size))
                if (values := replaced.get(prefix + key)) is None:
                    h5o.copy(dataset, b".", copy, _encoded(key))
                    continue
                space = h5s.create_simple(dataset.shape)
                fresh = h5d.create(copy, _encoded(key), h5t.py_create(values.dtype), space)
                _copy_attributes(dataset, fresh)
                fresh.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(values))
                fresh.flush()  # h5py ignores a write that fails as the dataset is dropped
        new.close()


def _encoded(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def _copy_attributes(source: GroupID | DatasetID, target: GroupID | DatasetID) -> None:
    for index in range(h5a.get_num_attrs(source)):
        attribute = h5a.open(source, index=index)
        copy = h5a.create(target, attribute.name, attribute.get_type().copy(), attribute.get_space())
        if attribute.shape is not None:
            values, kind = np.zeros(attribute.shape, attribute.dtype), h5t.py_create(attribute.dtype)
            attribute.read(values, kind)
            copy.write(values, kind)
