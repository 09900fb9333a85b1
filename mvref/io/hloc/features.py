"""Feature files. hloc has one group for each image, nested as its path is.

The Image Matching Challenge's `keypoints.h5` has one dataset for each image, and nothing else.
"""

from dataclasses import dataclass, field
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


@dataclass
class Contents:
    scene: MatchedKeypoints
    sizes: dict[str, np.ndarray] = field(default_factory=dict)  # (2,) floats, in hloc width and height
    places: dict[str, str] = field(default_factory=dict)  # the name of each image's keypoints in the file
    wrapped: int = 0  # match indices that had wrapped past 32,767, and were recovered
    is_tiled: bool = False  # whether it has deep-image-matching's tile_idx


def read_files(features: Path, matches: Path, pairs: Path | None) -> Contents:
    found = Contents(scene := MatchedKeypoints({}, {}))
    keypoints, described, bare, total = scene.keypoints, set(), [], 0

    def add(name: str, place: str, dataset: DatasetID) -> None:
        nonlocal total
        if not _are_points(shape := dataset.shape):
            raise InputError(f"{place}: expected shape (N, 2), not {shape}")
        limits.check_limit(shape[0], limits.MAX_KEYPOINTS, "keypoints", place)
        limits.check_limit(total := total + shape[0], limits.MAX_TOTAL_KEYPOINTS, "keypoints so far", place)
        points, found.places[name] = hdf5.read_numbers(dataset, place).reshape(-1, 2), place
        keypoints[name] = points.astype(np.float64 if points.dtype.itemsize > 4 else np.float32)

    with hdf5.opened(features) as root:
        for prefix, _, datasets in hdf5.walk(root):
            if not prefix or "keypoints" not in datasets:
                bare += [prefix + key for key in datasets]
                continue
            add(name := prefix[:-1], f"{prefix}keypoints", datasets["keypoints"])
            if (shapes := _shapes(datasets, len(keypoints[name]), name)) is not None and informative(shapes):
                scene.shapes[name] = shapes
            found.is_tiled |= "tile_idx" in datasets
            if "image_size" in datasets:
                found.sizes[name] = _size(datasets["image_size"], f"{prefix}image_size")
            if "descriptors" in datasets and len(keypoints[name]):
                described.add(name)
        if not keypoints and all(_are_points(hdf5.member(root, name).shape) for name in bare):
            for name in bare:
                add(name, name, hdf5.member(root, name))
        if not keypoints:
            raise InputError("not a feature file: it has no group with keypoints, nor only (N, 2) arrays")
    rows, found.wrapped = read_matches(matches, keypoints, read_pairs(pairs, keypoints) if pairs else None)
    scene.matches.update(rows)
    with hdf5.opened(features) as root:

        def descriptors(name: str) -> np.ndarray | None:
            """(N, D), from hloc's (D, N) or from the transpose, which other tools write."""
            place, count = f"{name}/descriptors", len(keypoints[name])
            if name not in described:
                return None
            values = hdf5.read_numbers(hdf5.member(root, place), place, limits.MAX_DESCRIPTOR_BYTES)
            if not values.size:
                return None
            if values.ndim != 2 or count not in values.shape:
                raise InputError(f"{place}: shape {values.shape} does not fit the image's {count} keypoints")
            return np.ascontiguousarray(values.T) if values.shape[1] == count else values

        scene.scores.update(descriptor_cosines(rows, descriptors))
    return found


def _are_points(shape: tuple[int, ...] | None) -> bool:
    return shape is not None and (shape == (0,) or shape[1:] == (2,))


def _size(dataset: DatasetID, where: str) -> np.ndarray:
    if len(size := hdf5.read_numbers(dataset, where).ravel()) != 2 or not np.isfinite(size).all():
        raise InputError(f"{where}: expected a width and a height")
    return size.astype(np.float16 if size.dtype.kind == "f" and size.itemsize == 2 else np.float64)


def _shapes(datasets: hdf5.Datasets, count: int, name: str) -> np.ndarray | None:
    keys = "scales", "oris"
    if not count or not all(key in datasets and datasets[key].shape == (count,) for key in keys):
        return None
    scales, angles = (hdf5.read_numbers(datasets[key], f"{name}/{key}").astype(np.float32) for key in keys)
    in_degrees = (np.abs(angles) > 6.3).any()  # hloc's are; LightGlue's are in radians
    return similarity_shapes(scales, angles * (np.pi / 180 if in_degrees else 1))
