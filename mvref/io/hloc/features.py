"""Feature files. hloc has one group for each image, nested as its path is.

The Image Matching Challenge's `keypoints.h5` has one dataset for each image, and nothing else.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from h5py.h5d import DatasetID

from mvref.errors import InputError
from mvref.io import limits
from mvref.io.descriptors import descriptor_cosines
from mvref.io.hloc import hdf5
from mvref.io.hloc.matches import read_matches
from mvref.io.pairs import read_pairs
from mvref.io.scene import MatchedKeypoints, informative, similarity_shapes


@dataclass(frozen=True)
class Contents:
    scene: MatchedKeypoints
    sizes: dict[str, np.ndarray]  # (2,) floats, in hloc width and height, of the images that record it
    places: dict[str, str]  # the name of each image's keypoints in the file
    retyped: set[str]  # the images whose keypoints are stored in another type than they are held in
    notes: list[str]  # for the user
    is_tiled: bool = False  # whether it has deep-image-matching's tile_idx


def read_files(features: Path, matches: Path, pairs: Path | None) -> Contents:
    keypoints, shapes, sizes, places = {}, {}, {}, {}
    described, retyped, bare, total, is_tiled = set(), set(), [], 0, False

    def add(name: str, place: str, dataset: DatasetID) -> None:
        nonlocal total
        keypoints[name], places[name] = _keypoints(dataset, features, f"{features}: {place}"), place
        if dataset.dtype != keypoints[name].dtype:
            retyped.add(name)
        total += len(keypoints[name])
        limits.check_limit(total, limits.MAX_TOTAL_KEYPOINTS, "keypoints", features)

    with hdf5.opened(features) as root:
        for name, _, datasets in hdf5.walk(root, features):
            if not name or "keypoints" not in datasets:
                bare += [hdf5.joined(name, key) for key in datasets]
                continue
            add(name, f"{name}/keypoints", datasets["keypoints"])
            where = f"{features}: {name}"
            shape = _shapes(datasets, len(keypoints[name]), features, where)
            if shape is not None and informative(shape):
                shapes[name] = shape
            is_tiled |= "tile_idx" in datasets
            if "image_size" in datasets:
                sizes[name] = _size(datasets["image_size"], features, f"{where}/image_size")
            if "descriptors" in datasets and len(keypoints[name]):
                described.add(name)
        if not keypoints and all(_are_points(hdf5.member(root, name).shape) for name in bare):
            for name in bare:
                add(name, name, hdf5.member(root, name))
    if not keypoints:
        raise InputError(
            f"{features}: not a feature file: it holds neither hloc's groups with keypoints, "
            "nor one array of shape (N, 2) for each image"
        )
    notes: list[str] = []
    rows = read_matches(matches, keypoints, None if pairs is None else read_pairs(pairs, keypoints), notes)
    with hdf5.opened(features) as root:

        def load(name: str) -> np.ndarray | None:
            if name not in described:
                return None
            place = f"{name}/descriptors"
            return _descriptors(
                hdf5.member(root, place), len(keypoints[name]), features, f"{features}: {place}"
            )

        scores = descriptor_cosines(rows, load)
    return Contents(
        MatchedKeypoints(keypoints, rows, scores, shapes), sizes, places, retyped, notes, is_tiled
    )


def _are_points(shape: tuple[int, ...] | None) -> bool:
    return shape is not None and (shape == (0,) or shape[1:] == (2,))


def _keypoints(dataset: DatasetID, path: Path, where: str) -> np.ndarray:
    if not _are_points(shape := dataset.shape):
        raise InputError(f"{where}: expected shape (N, 2), not {shape}")
    limits.check_limit(shape[0], limits.MAX_KEYPOINTS, "keypoints", where)
    points = hdf5.read_numbers(dataset, path, where).reshape(-1, 2)
    return points.astype(np.float64 if points.dtype.itemsize > 4 else np.float32)


def _size(dataset: DatasetID, path: Path, where: str) -> np.ndarray:
    size = hdf5.read_numbers(dataset, path, where).ravel()
    if len(size) != 2 or not np.isfinite(size).all():
        raise InputError(f"{where}: expected a width and a height")
    return size.astype(np.float16 if size.dtype.kind == "f" and size.itemsize == 2 else np.float64)


def _shapes(datasets: hdf5.Datasets, count: int, path: Path, where: str) -> np.ndarray | None:
    if not count or not all(
        key in datasets and datasets[key].shape == (count,) for key in ("scales", "oris")
    ):
        return None
    scales, angles = (hdf5.read_numbers(datasets[key], path, f"{where}/{key}") for key in ("scales", "oris"))
    in_degrees = (np.abs(angles) > 6.3).any()  # hloc's are; LightGlue's are in radians
    return similarity_shapes(
        scales.astype(np.float32), angles.astype(np.float32) * (np.pi / 180 if in_degrees else 1)
    )


def _descriptors(dataset: DatasetID, count: int, path: Path, where: str) -> np.ndarray | None:
    """(N, D), from hloc's (D, N) or from the transpose, which other tools write."""
    values = hdf5.read_numbers(dataset, path, where, limits.MAX_DESCRIPTOR_BYTES)
    if not values.size:
        return None
    if values.ndim != 2 or count not in values.shape:
        raise InputError(f"{where}: shape {values.shape} does not fit the image's {count} keypoints")
    return np.ascontiguousarray(values.T) if values.shape[1] == count else values
