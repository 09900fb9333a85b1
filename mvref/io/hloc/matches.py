"""Match files. A pair's key cannot be inverted, so it is looked up among the feature file's names.

hloc stores `matches0` in a group `name0/name1`, or earlier `name0_name1`, with the names' slashes as hyphens.
The Image Matching Challenge stores the indices: (M, 2) as `name0/name1`, or (2, M) as `name0-name1`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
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
    path: Path, keypoints: dict[str, np.ndarray], listed: list[Pair] | None
) -> tuple[dict[Pair, np.ndarray], int]:
    """The matches of the `listed` pairs, as stored, or of all; and how many indices had wrapped."""
    with hdf5.opened(path) as root:
        groups, others = [], []
        for prefix, _, datasets in hdf5.walk(root):
            if "matches0" in datasets:
                groups.append(prefix[:-1])
            elif not groups:
                others += [prefix + key for key in datasets]
        matches, total, wrapped = {}, 0, 0
        for pair, key in _pair_keys(groups or others, keypoints, listed, bool(groups or not others)).items():
            where = f"matches of {pair[0]} and {pair[1]}"
            dataset = hdf5.member(root, f"{key}/matches0" if groups else key)
            limits.check_limit(max(dataset.shape or [0]), limits.MAX_PAIR_MATCHES, "rows", where)
            if groups:
                rows, recovered = _matched_rows(dataset, [keypoints[name] for name in pair], where)
            else:
                rows, recovered = _listed_rows(dataset, key == "-".join(pair), where), 0
            matches[pair], wrapped = checked_indices(rows, pair, keypoints, where), wrapped + recovered
            limits.check_limit(total := total + len(rows), limits.MAX_MATCHES, "matches so far", where)
    return matches, wrapped


def read_matched_points(path: Path, pairs: list[Pair]) -> dict[Pair, tuple[np.ndarray, np.ndarray]]:
    """Both (M, 2) ends of the matches of those `pairs` whose groups hold their points.

    A dense matcher's are paired row by row. glue-factory's are all the keypoints, which `matches0` joins.
    """
    found, total, sides = {}, 0, ("keypoints0", "keypoints1")
    with hdf5.opened(path) as root:
        groups = {plain_name(key): key for key, _, members in hdf5.walk(root) if {*sides} <= members.keys()}
        if not groups:
            raise InputError("no pair has keypoints0 and keypoints1, so it needs its feature file")
        for pair, order in ((pair, order) for pair in pairs for order in (1, -1)):
            if pair in found or not (key := groups.get("{}/{}/".format(*map(_flat, pair[::order])))):
                continue
            where, group = f"matches of {pair[0]} and {pair[1]}", hdf5.member(root, key)
            ends = [hdf5.read_numbers(hdf5.member(group, side), where).astype(np.float32) for side in sides]
            limits.check_limit(total := total + ends[0].size // 2, limits.MAX_MATCHES, "matches", where)
            # hloc's dense groups have `scores`, and a `matches0` into the feature file's keypoints.
            is_joined = b"matches0" in group and b"scores" not in group
            if any(end.shape[1:] != (2,) for end in ends) or not (is_joined or len(ends[0]) == len(ends[1])):
                raise InputError(f"{where}: keypoints0 and keypoints1 must both have shape (M, 2)")
            if is_joined:  # glue-factory has the first pixel's centre at (0.5, 0.5)
                rows = _matched_rows(hdf5.member(group, "matches0"), ends, where)[0]
                if (rows := rows[rows[:, 1] >= 0])[:, 1].max(initial=-1) >= len(ends[1]):
                    raise InputError(f"{where}: matches0 points beyond the {len(ends[1])} rows of keypoints1")
                ends = [ends[side][rows[:, side]] - 0.5 for side in (0, 1)]
            found[pair] = ends[::order][0], ends[::order][1]
    return found


def _matched_rows(dataset: DatasetID, keypoints: list[np.ndarray], where: str) -> tuple[np.ndarray, int]:
    """(M, 2) from `matches0`, given both images' keypoints; and how many indices had wrapped round."""
    count0, count1 = map(len, keypoints)
    if (indices := _whole_numbers(dataset, where)).ndim != 1 or len(indices) > count0:
        raise InputError(f"{where}: matches0 has shape {indices.shape}, but the first has {count0} keypoints")
    first, wrapped = np.flatnonzero(indices != -1), 0
    if dataset.dtype.str[1:] == "i2" and count1 > 2**15:
        unsigned, wrapped = indices % 2**16, int((indices < -1).sum())
        if np.where(indices == -1, unsigned < count1, unsigned + 2**16 < count1).any():
            raise InputError(f"{where}: int16 is ambiguous for {count1:,} keypoints; match again with int32")
        indices = unsigned
    return np.stack([first, indices[first]], axis=1), wrapped


def _listed_rows(dataset: DatasetID, transposed: bool, where: str) -> np.ndarray:
    """(M, 2) from either orientation. `transposed` settles that of two matches."""
    if not (stored := _whole_numbers(dataset, where)).size:
        return np.zeros((0, 2), np.int64)
    if stored.ndim != 2 or 2 not in stored.shape:
        raise InputError(f"{where}: expected shape (M, 2) or (2, M), not {stored.shape}")
    return stored.T.copy() if stored.shape[1] != 2 or (transposed and len(stored) == 2) else stored


def _whole_numbers(dataset: DatasetID, where: str) -> np.ndarray:
    stored = hdf5.read_numbers(dataset, where)
    if stored.dtype.kind == "f" and not ((np.abs(stored.astype(float)) < 2**53) & (stored % 1 == 0)).all():
        raise InputError(f"{where}: some values are not indices")
    return stored.astype(np.int64)


def _flat(name: str) -> str:
    return plain_name(name).replace("/", "-")


def _pair_keys(
    stored: list[str], names: Iterable[str], listed: list[Pair] | None, is_hloc: bool
) -> dict[Pair, str]:
    """The key of each stored pair of different images, or of each that is `listed` in either order."""
    spell, named = _flat if is_hloc else str, defaultdict(list)
    for name in names:
        named[spell(name)].append(name)
    wanted = {order for pair in listed or () for order in (pair, pair[::-1])}
    keys, unknown, shared = {}, [], []
    for key in sorted(stored, key=lambda key: is_hloc and "/" in key):  # so that a pair's newer key wins
        gaps = [gap.start() for gap in re.finditer(("/" if "/" in key else "_") if is_hloc else "[/-]", key)]
        halves = ((named.get(spell(key[:i]), ()), named.get(spell(key[i + 1 :]), ())) for i in gaps)
        readings = {(a, b): max(left, right, key=len) for left, right in halves for a in left for b in right}
        unknown += [] if readings else [key]
        for pair in (pairs := [pair for pair in readings if listed is None or pair in wanted]):
            if len(alike := [*readings[pair]] if len(readings[pair]) > 1 else [*map(str, pairs)]) > 1:
                shared.append(f"{alike[0]} and {alike[1]} share one key, in {key}; rename one")
            if pair[0] != pair[1]:
                keys[pair] = key
    if not is_hloc and len(unknown) == len(stored):
        raise InputError("not an hloc match file: no group holds matches0, and no array is named for a pair")
    if unknown and listed is None:
        raise InputError(f"the key {unknown[0]} names an image that is not in the feature file; see --pairs")
    missing = [" ".join(pair) for pair in listed or () if pair not in keys and pair[::-1] not in keys]
    if missing and is_hloc:  # the Challenge's scripts leave out the pairs that have few matches
        raise InputError(f"no matches are stored for these listed pairs: {name_some(missing)}")
    if shared:
        raise InputError(shared[0])
    return keys
