"""hloc's feature file: one group for each image, nested as its path is."""

import errno
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mvref.errors import InputError
from mvref.io import limits
from mvref.io.descriptors import descriptor_cosines
from mvref.io.hloc import hdf5
from mvref.io.hloc.isolation import step
from mvref.io.hloc.matches import read_matches
from mvref.io.pairs import read_pairs
from mvref.io.scene import MatchedKeypoints, informative, similarity_shapes

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@dataclass(frozen=True)
class Contents:
    scene: MatchedKeypoints
    sizes: dict[str, tuple[int, int]]  # (width, height), of the images that record it
    notes: list[str]  # for the user


def read_files(features: Path, matches: Path, pairs: Path | None) -> Contents:
    keypoints, shapes, sizes = {}, {}, {}
    with hdf5.opened(features) as file:
        for name in _image_names(file, features):
            group, where = file[name], f"{features}: {name}"
            points = hdf5.read_numbers(group["keypoints"], features, f"{where}/keypoints").reshape(-1, 2)
            keypoints[name] = points.astype(np.float64 if points.dtype.itemsize > 4 else np.float32)
            if (shape := _shapes(group, len(points), features, where)) is not None and informative(shape):
                shapes[name] = shape
            if hdf5.holds(group, "image_size"):
                sizes[name] = _size(group["image_size"], features, f"{where}/image_size")
    notes: list[str] = []
    rows = read_matches(matches, keypoints, None if pairs is None else read_pairs(pairs, keypoints), notes)
    with hdf5.opened(features) as file:
        scores = descriptor_cosines(
            rows, lambda name: _descriptors(file, name, len(keypoints[name]), features)
        )
    return Contents(MatchedKeypoints(keypoints, rows, scores, shapes), sizes, notes)


def write_features(source: Path, target: Path, keypoints: Mapping[str, np.ndarray]) -> None:
    """Copy `source` with other keypoints. Links become copies, so nothing is written through them."""
    step(source)
    with hdf5.blamed_on(source):
        old = h5py.File(source, "r", locking=False)
    try:
        new = h5py.File(target, "w", locking=False)
        for name, group in hdf5.walk(old, source):
            _copy_group(group, new.create_group(name) if name else new, keypoints.get(name), source)
        new.close()
    except Exception as error:  # nothing is closed here: after a failed write, that crashes the library
        found = re.search(r"errno = (\d+)", str(error))
        if (code := int(found[1]) if found else getattr(error, "errno", None)) in _DISK_ERRORS:
            raise OSError(code, os.strerror(code)) from error
        with hdf5.blamed_on(source):
            raise
    old.close()


def _copy_group(group: h5py.Group, copy: h5py.Group, keypoints: np.ndarray | None, source: Path) -> None:
    hdf5.copy_attributes(group, copy)
    for key, member in group.items():
        if key == "keypoints" and keypoints is not None:
            # A new dataset, because float16 would round the refinement away.
            dataset = copy.create_dataset(key, data=keypoints.reshape(member.shape))
            hdf5.copy_attributes(member, dataset)
            dataset.flush()  # h5py ignores a write that fails as the dataset is dropped
        elif isinstance(member, h5py.Dataset):
            step(source, min(member.id.get_storage_size(), member.file.id.get_filesize()))
            group.copy(member, copy, key)


def _image_names(file: h5py.File, path: Path) -> list[str]:
    """The groups that hold keypoints. Every header is checked before any array is read."""
    names, total = [], 0
    for name, group in hdf5.walk(file, path):
        if name and hdf5.holds(group, "keypoints"):
            shape, where = tuple(group["keypoints"].shape or []), f"{path}: {name}/keypoints"
            if shape != (0,) and shape[1:] != (2,):
                raise InputError(f"{where}: expected shape (N, 2), not {shape}")
            limits.check_limit(shape[0], limits.MAX_KEYPOINTS, "keypoints", where)
            hdf5.check_numbers(group["keypoints"], where)
            names.append(name)
            total += shape[0]
    limits.check_limit(total, limits.MAX_TOTAL_KEYPOINTS, "keypoints", path)
    if not names:
        raise InputError(f"{path}: not an hloc feature file: no group holds keypoints")
    return names


def _size(dataset: h5py.Dataset, path: Path, where: str) -> tuple[int, int]:
    if dataset.size != 2 or not np.isfinite(size := hdf5.read_numbers(dataset, path, where).ravel()).all():
        raise InputError(f"{where}: expected a width and a height")
    return int(size[0]), int(size[1])


def _shapes(group: h5py.Group, count: int, path: Path, where: str) -> np.ndarray | None:
    if not count or not all(
        hdf5.holds(group, key) and group[key].shape == (count,) for key in ("scales", "oris")
    ):
        return None
    scales, angles = (hdf5.read_numbers(group[key], path, f"{where}/{key}") for key in ("scales", "oris"))
    in_degrees = (np.abs(angles) > 6.3).any()  # hloc's are; LightGlue's are in radians
    return similarity_shapes(
        scales.astype(np.float32), angles.astype(np.float32) * (np.pi / 180 if in_degrees else 1)
    )


def _descriptors(file: h5py.File, name: str, count: int, path: Path) -> np.ndarray | None:
    """(N, D), from hloc's (D, N) or from the transpose, which other tools write."""
    if not count or not hdf5.holds(file[name], "descriptors"):
        return None
    dataset, where = file[name]["descriptors"], f"{path}: {name}/descriptors"
    hdf5.check_numbers(dataset, where)
    limits.check_limit(dataset.nbytes, limits.MAX_DESCRIPTOR_BYTES, "bytes", where)
    if not dataset.size:
        return None
    if dataset.ndim != 2 or count not in dataset.shape:
        raise InputError(f"{where}: shape {dataset.shape} does not fit the image's {count} keypoints")
    values = hdf5.read_numbers(dataset, path, where)
    return np.ascontiguousarray(values.T) if values.shape[1] == count else values
