"""Copying a feature file with other keypoints."""

import errno
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from h5py import h5d, h5o, h5s, h5t
from h5py.h5g import GroupID

from mvref.io.hloc import hdf5
from mvref.io.hloc.isolation import step

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def write_features(source: Path, target: Path, keypoints: Mapping[str, np.ndarray]) -> None:
    """`keypoints` are by the name of their dataset."""
    with hdf5.opened(source) as root:
        is_tree = hdf5.is_tree(root, source)
    if is_tree:
        step(source, source.stat().st_size)
        shutil.copyfile(source, target)
    try:
        new = h5py.File(target, "r+" if is_tree else "w", locking=False)
        root = hdf5.member(new.id, "/")
        if not is_tree:
            _copy_without_links(source, new)
        for place, points in keypoints.items():
            step(source, points.nbytes)
            _replace(root, place, points)
        new.close()
    except Exception as error:  # nothing is closed here: after a failed write, that crashes the library
        found = re.search(r"errno = (\d+)", str(error))
        if (code := int(found[1]) if found else getattr(error, "errno", None)) in _DISK_ERRORS:
            raise OSError(code, os.strerror(code)) from error
        with hdf5.blamed_on(source):
            raise


def _copy_without_links(source: Path, new: h5py.File) -> None:
    """Links become copies, so that nothing is written through them."""
    old = h5py.File(source, "r", locking=False)
    for name, group, datasets in hdf5.walk(hdf5.member(old.id, "/"), source):
        copy = new.require_group(hdf5.encoded(name or "/")).id
        hdf5.copy_attributes(group, copy)
        for key, dataset in datasets.items():
            step(source, hdf5.stored_bytes(dataset))
            h5o.copy(dataset, b".", copy, hdf5.encoded(key))


def _replace(root: GroupID, place: str, points: np.ndarray) -> None:
    dataset = hdf5.member(root, place)
    # float16 would round the refinement away, and data that has no offset may lie in another file.
    if dataset.dtype != points.dtype or dataset.get_offset() is None:
        old, name = dataset, hdf5.encoded(place)
        root.unlink(name)
        dataset = h5d.create(root, name, h5t.py_create(points.dtype), h5s.create_simple(old.shape))
        hdf5.copy_attributes(old, dataset)
    if points.size:
        dataset.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(points))
        dataset.flush()  # h5py ignores a write that fails as the dataset is dropped
