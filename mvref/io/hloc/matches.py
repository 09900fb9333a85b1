"""hloc's match file. A pair's key cannot be inverted, so it is looked up from the feature file's names."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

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
    with hdf5.opened(path) as file:
        lengths = {
            key: group["matches0"].size or 0
            for key, group in hdf5.walk(file, path)
            if hdf5.holds(group, "matches0")
        }
        if len(file) and not lengths:
            raise InputError(f"{path}: not an hloc match file: no group holds matches0")
        keys = _all_keys(lengths, keypoints, path) if listed is None else _listed_keys(lengths, listed, path)
        _refuse_shared_keys(keys, keypoints, path)
        matches, total, wrapped = {}, 0, 0
        for pair, key in keys.items():
            where = f"{path}: matches of {pair[0]} and {pair[1]}"
            limits.check_limit(lengths[key], limits.MAX_PAIR_MATCHES, "rows", where)
            partners, recovered = _partners(file[key]["matches0"], pair, keypoints, path, where)
            first = np.flatnonzero(partners != -1)
            matches[pair] = checked_indices(np.c_[first, partners[first]], pair, keypoints, where)
            total, wrapped = total + len(first), wrapped + recovered
            limits.check_limit(total, limits.MAX_MATCHES, "matches", path)
    if wrapped:
        notes.append(
            f"{path}: recovered {wrapped:,} match indices that had wrapped past 32,767. "
            "hloc itself misreads them unless matches0 is stored as int32."
        )
    return matches


def _partners(
    dataset: h5py.Dataset, pair: Pair, keypoints: dict[str, np.ndarray], path: Path, where: str
) -> tuple[np.ndarray, int]:
    """Each keypoint's index in the second image or -1, and how many of them had wrapped round."""
    count0, count1 = (len(keypoints[name]) for name in pair)
    stored = hdf5.read_numbers(dataset, path, where)
    if stored.ndim != 1 or len(stored) > count0:
        raise InputError(f"{where}: matches0 has shape {stored.shape}, but {pair[0]} has {count0} keypoints")
    if (
        stored.dtype.kind == "f"
        and not ((np.abs(stored.astype(np.float64)) < 2**53) & (stored == np.floor(stored))).all()
    ):
        raise InputError(f"{where}: matches0 holds values that are not indices")
    partners = stored.astype(np.int64)
    if stored.dtype.kind != "i" or stored.dtype.itemsize != 2 or count1 <= 2**15:
        return partners, 0
    unsigned = partners % 2**16
    if np.where(partners == -1, unsigned < count1, unsigned + 2**16 < count1).any():
        raise InputError(
            f"{where}: matches0 is int16, which is ambiguous for the {count1:,} keypoints of {pair[1]}; "
            "match again and store it as int32"
        )
    return np.where(partners == -1, -1, unsigned), int((partners < -1).sum())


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
