"""Match files. A pair's key cannot be inverted, so it is looked up from the feature file's names.

hloc stores `matches0` in a group for each pair. The Image Matching Challenge stores the indices themselves:
(M, 2) as `name0/name1`, or, in its benchmark, (2, M) as `name0-name1`.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from pathlib import Path

import numpy as np
from h5py.h5d import DatasetID

from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io import limits
from mvref.io.hloc import hdf5
from mvref.io.pairs import plain_name
from mvref.io.scene import checked_indices, name_some


def read_matches(
    path: Path, keypoints: dict[str, np.ndarray], listed: list[Pair] | None, notes: list[str]
) -> dict[Pair, np.ndarray]:
    """The matches of the `listed` pairs, in whichever orders they are stored, or those of every pair."""
    with hdf5.opened(path) as root:
        groups, others = [], []
        for name, _, datasets in hdf5.walk(root, path):
            if "matches0" in datasets:
                groups.append(name)
            elif not groups:
                others += [hdf5.joined(name, key) for key in datasets]
        if others and not groups:
            keys = _challenge_keys(others, keypoints, listed, path)
        else:
            keys = (
                _all_keys(groups, keypoints, path) if listed is None else _listed_keys(groups, listed, path)
            )
            _refuse_shared_keys(keys, keypoints, path)
        matches, total, wrapped = {}, 0, 0
        for pair, key in keys.items():
            where = f"{path}: matches of {pair[0]} and {pair[1]}"
            dataset = hdf5.member(root, f"{key}/matches0" if groups else key)
            limits.check_limit(max(dataset.shape or [0]), limits.MAX_PAIR_MATCHES, "rows", where)
            if groups:
                indices, recovered = _matched_indices(dataset, pair, keypoints, path, where)
                first = np.flatnonzero(indices != -1)
                rows = np.stack([first, indices[first]], axis=1)
            else:
                rows, recovered = _listed_rows(dataset, key == "-".join(pair), path, where), 0
            matches[pair] = checked_indices(rows, pair, keypoints, where)
            total, wrapped = total + len(rows), wrapped + recovered
            limits.check_limit(total, limits.MAX_MATCHES, "matches", path)
    if wrapped:
        notes.append(
            f"{path}: recovered {wrapped:,} match indices that had wrapped past 32,767. "
            "hloc itself misreads them unless matches0 is stored as int32."
        )
    return matches


def read_matched_points(path: Path, pairs: list[Pair]) -> dict[Pair, tuple[np.ndarray, np.ndarray]]:
    """Both (M, 2) ends of the matches of those `pairs` whose groups hold their points.

    A dense matcher's are paired row by row. glue-factory's are all the keypoints, which `matches0` joins.
    """
    found, total = {}, 0
    with hdf5.opened(path) as root:
        groups = {
            name: set(members)
            for name, _, members in hdf5.walk(root, path)
            if {"keypoints0", "keypoints1"} <= members.keys()
        }
        if not groups:
            raise InputError(f"{path}: no pair has keypoints0 and keypoints1, so it needs its feature file")
        spelt = _by_spelling(groups)
        for pair in pairs:
            for order in (1, -1):
                if key := spelt.get("/".join(map(_flat, pair[::order]))):
                    where = f"{path}: matches of {pair[0]} and {pair[1]}"
                    # hloc's dense groups have `scores`, and a `matches0` into the feature file's keypoints.
                    is_joined = "matches0" in groups[key] and "scores" not in groups[key]
                    ends = [hdf5.member(root, f"{key}/keypoints{side}") for side in "01"]
                    if any((end.shape or ())[1:] != (2,) for end in ends) or not (
                        is_joined or ends[0].shape == ends[1].shape
                    ):
                        raise InputError(f"{where}: keypoints0 and keypoints1 must both have shape (M, 2)")
                    total += max(end.shape[0] for end in ends)
                    limits.check_limit(total, limits.MAX_MATCHES, "matches", path)
                    points = [hdf5.read_numbers(end, path, where).astype(np.float32) for end in ends]
                    if is_joined:
                        points = _joined(hdf5.member(root, f"{key}/matches0"), points, path, where)
                    found[pair] = points[::order][0], points[::order][1]
                    break
    return found


def _joined(dataset: DatasetID, points: list[np.ndarray], path: Path, where: str) -> list[np.ndarray]:
    """glue-factory has the first pixel's centre at (0.5, 0.5)."""
    sides = ("keypoints0", "keypoints1")
    indices, _ = _matched_indices(dataset, sides, dict(zip(sides, points, strict=True)), path, where)
    if (indices >= len(points[1])).any():
        raise InputError(f"{where}: matches0 points beyond the {len(points[1])} rows of keypoints1")
    rows = np.flatnonzero(indices >= 0)
    return [points[0][rows] - 0.5, points[1][indices[rows]] - 0.5]


def _matched_indices(
    dataset: DatasetID, pair: Pair, keypoints: dict[str, np.ndarray], path: Path, where: str
) -> tuple[np.ndarray, int]:
    """Each keypoint's index in the second image or -1, and how many of them had wrapped round."""
    count0, count1 = (len(keypoints[name]) for name in pair)
    stored = hdf5.read_numbers(dataset, path, where)
    if stored.ndim != 1 or len(stored) > count0:
        raise InputError(f"{where}: matches0 has shape {stored.shape}, but {pair[0]} has {count0} keypoints")
    indices = _whole_numbers(stored, where)
    if stored.dtype.kind != "i" or stored.dtype.itemsize != 2 or count1 <= 2**15:
        return indices, 0
    unsigned = indices % 2**16
    if np.where(indices == -1, unsigned < count1, unsigned + 2**16 < count1).any():
        raise InputError(
            f"{where}: matches0 is int16, which is ambiguous for the {count1:,} keypoints of {pair[1]}; "
            "match again and store it as int32"
        )
    return np.where(indices == -1, -1, unsigned), int((indices < -1).sum())


def _listed_rows(dataset: DatasetID, transposed: bool, path: Path, where: str) -> np.ndarray:
    """(M, 2) from either orientation. `transposed` settles that of two matches."""
    stored = hdf5.read_numbers(dataset, path, where)
    if not stored.size:
        return np.zeros((0, 2), np.int64)
    if stored.ndim != 2 or 2 not in stored.shape:
        raise InputError(f"{where}: expected shape (M, 2) or (2, M), not {stored.shape}")
    return _whole_numbers(
        stored.T if stored.shape[1] != 2 or (transposed and len(stored) == 2) else stored, where
    )


def _whole_numbers(stored: np.ndarray, where: str) -> np.ndarray:
    if stored.dtype.kind == "f":
        whole = (np.abs(stored.astype(np.float64)) < 2**53) & (stored == np.floor(stored))
        if not whole.all():
            raise InputError(f"{where}: some values are not indices")
    return stored.astype(np.int64, order="C")


def _challenge_keys(
    stored: list[str], names: Container[str], listed: list[Pair] | None, path: Path
) -> dict[Pair, str]:
    keys, unknown = {}, []
    for key in stored:
        splits = ((key[:i], key[i + 1 :]) for i, letter in enumerate(key) if letter in "/-")
        readings = [(a, b) for a, b in splits if a in names and b in names]
        if len(readings) > 1:
            raise InputError(f"{path}: the key {key} can be read as several pairs")
        if not readings:
            unknown.append(key)
        elif readings[0][0] != readings[0][1]:
            keys[readings[0]] = key
    if len(unknown) == len(stored):
        raise InputError(
            f"{path}: not an hloc match file: no group holds matches0, and no array is named for two images"
        )
    if listed is None:
        if unknown:
            raise InputError(f"{path}: the key {unknown[0]} names an image that is not in the feature file")
        return keys
    # Its scripts leave out the pairs that have few matches.
    return {pair: keys[pair] for wanted in listed for pair in (wanted, wanted[::-1]) if pair in keys}


def _flat(name: str) -> str:
    return plain_name(name).replace("/", "-")


def _by_spelling(stored: Iterable[str]) -> dict[str, str]:
    """Keys by their plain spelling. Those with `_` come first, so that a newer key for the pair wins."""
    keys = sorted(stored, key=lambda key: "/" in key)
    return {"/".join(map(_flat, key.split("/"))): key for key in keys}


def _listed_keys(stored: Iterable[str], listed: list[Pair], path: Path) -> dict[Pair, str]:
    spelt, keys, missing = _by_spelling(stored), {}, []
    for pair in listed:
        found = {
            (name0, name1): spelt[key]
            for name0, name1 in (pair, pair[::-1])
            for key in (f"{_flat(name0)}_{_flat(name1)}", f"{_flat(name0)}/{_flat(name1)}")
            if key in spelt
        }
        keys.update(found)
        if not found:
            missing.append(" ".join(pair))
    if missing:
        raise InputError(f"{path}: no matches are stored for these listed pairs: {name_some(missing)}")
    return keys


def _all_keys(stored: Iterable[str], names: Iterable[str], path: Path) -> dict[Pair, str]:
    known, keys = {_flat(name): name for name in names}, {}
    for spelling, key in _by_spelling(stored).items():
        separator = "/" if "/" in spelling else "_"
        splits = (
            (spelling[:i], spelling[i + 1 :]) for i, letter in enumerate(spelling) if letter == separator
        )
        readings = [(known[a], known[b]) for a, b in splits if a in known and b in known]
        if len(readings) != 1:
            cause = (
                "can be read as several pairs"
                if readings
                else "names an image that is not in the feature file"
            )
            raise InputError(f"{path}: the key {key} {cause}; --pairs chooses which pairs to use")
        if readings[0][0] != readings[0][1]:
            keys[readings[0]] = key
    return keys


def _refuse_shared_keys(keys: dict[Pair, str], names: Iterable[str], path: Path) -> None:
    sharing = defaultdict(list)
    for name in names:
        sharing[_flat(name)].append(name)
    owners: dict[str, Pair] = {}
    for pair, key in keys.items():
        for name in pair:
            if len(same := sharing[_flat(name)]) > 1:
                raise InputError(
                    f"{path}: the images {' and '.join(same)} share one key, in {key}; rename one"
                )
        if owners.setdefault(key, pair) != pair:
            raise InputError(f"{path}: the pairs {owners[key]} and {pair} share one key, {key}")
