"""Keypoints with their unverified matches, and reading those from hloc's files."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.features import Matches
from mvref.graph import Pair
from mvref.io.hloc.features import read_files
from mvref.io.hloc.isolation import isolated
from mvref.io.hloc.matches import read_matched_points
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import MatchedKeypoints
from mvref.keypoints.photo_check import frame_mismatch
from mvref.options import Options
from mvref.resolution import Size

Keypoints = dict[str, np.ndarray]
Keys = dict[str, tuple[Path, Size, list[str]]]  # each image's file, size, and possible names in hloc's files
_NO_POINTS = np.empty((0, 2), np.float32)


@dataclass(frozen=True)
class Tentative:
    """Keypoints and unverified matches."""

    keypoints: Keypoints
    shapes: dict[str, np.ndarray]
    pairs: dict[Pair, Matches]  # all that were matched, also to no avail

    @cached_property
    def matches(self) -> dict[Pair, np.ndarray]:
        return {pair: found.indices for pair, found in self.pairs.items() if len(found)}

    @cached_property
    def scores(self) -> dict[Pair, np.ndarray]:
        return {pair: self.pairs[pair].scores for pair in self.matches}

    def points(self, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
        """Both sides of a pair's matches, each (M, 2). A pair that was not matched has none."""
        rows = self.pairs.get(pair, Matches.none()).indices
        return self.keypoints[pair[0]][rows[:, 0]], self.keypoints[pair[1]][rows[:, 1]]

    def at(self, keypoints: Keypoints) -> "Tentative":
        return replace(self, keypoints=keypoints)

    def without(self, names: Collection[str]) -> "Tentative":
        keypoints = {name: points for name, points in self.keypoints.items() if name not in names}
        pairs = {pair: found for pair, found in self.pairs.items() if keypoints.keys() >= set(pair)}
        return Tentative(keypoints, self.shapes, pairs)


@dataclass
class Precomputed:
    """hloc's files, in place of a feature and a matcher. Images go by any ending of their paths."""

    matches: str
    features: str | None = None  # None for a dense matcher's file, in which each pair has its points
    check: bool = True  # that the points are in the photos' frame

    def __post_init__(self) -> None:
        self._read_files = lru_cache(1)(lambda *files: isolated(read_files, *files, None))
        self._owners: dict[tuple[Path, str], Path] = {}

    def read(self, images: ImageSet, folder: Path, pairs: Sequence[Pair], options: Options) -> Tentative:
        """Those of `pairs` that are stored. A relative path is looked for in the scene's `folder` first."""
        file = _locate(self.matches, folder)
        keys = {name: _spellings(images, name, folder) for name in images.sources}
        if self.features is None:
            found = self._dense(file, keys, pairs)
        else:
            found = self._indexed(file, _locate(self.features, folder), keys, pairs)
        if not found.pairs:
            example = " or ".join(next(iter(keys.values()))[2][-2:])
            raise InputError(f"{file} has no pair of the images of {folder}, under names such as {example}")
        matched = MatchedKeypoints(found.keypoints, found.matches)
        if self.check and (cause := frame_mismatch(images, matched, options)):
            raise InputError(
                f"{file}: the keypoints do not fit the photos of {folder}. {cause} "
                "precomputed.check=false scores them all the same."
            )
        return found

    def _indexed(self, file: Path, features: Path, keys: Keys, pairs: Sequence[Pair]) -> Tentative:
        contents = self._read_files(features, file)
        scene, stored, matches = contents.scene, {}, {}
        for name, (path, size, spellings) in keys.items():
            if key := next(filter(scene.keypoints.__contains__, spellings), None):
                stored[name] = self._claim(features, key, path)
                if contents.sizes.get(key) not in (None, size):
                    sizes = "{} x {}, and the image is {} x {}".format(*contents.sizes[key], *size)
                    raise InputError(f"{features}: the image_size of {key} is {sizes}")
        for pair, order in product(pairs, (-1, 1)):
            if (spelt := tuple(map(stored.get, pair[::order]))) in scene.matches:
                matches[pair] = _scored(scene.matches[spelt][:, ::order], scene.scores.get(spelt))
        keypoints = {name: scene.keypoints.get(stored.get(name, ""), _NO_POINTS) for name in keys}
        shapes = {name: scene.shapes[key] for name, key in stored.items() if key in scene.shapes}
        return Tentative(keypoints, shapes, matches)

    def _dense(self, file: Path, keys: Keys, pairs: Sequence[Pair]) -> Tentative:
        """Points of one image that several pairs have at one place become one keypoint."""
        wanted = {spelt: (a, b) for a, b in pairs for spelt in zip(keys[a][2], keys[b][2], strict=False)}
        parts, rows, merged, keypoints = {name: [_NO_POINTS] for name in keys}, {}, {}, {}
        for spelt, points in isolated(read_matched_points, file, list(wanted)).items():
            if (pair := wanted[spelt]) not in rows:
                rows[pair] = [sum(map(len, parts[name])) + np.arange(len(points[0])) for name in pair]
                for key, name, side in zip(spelt, pair, points, strict=True):
                    self._claim(file, key, keys[name][0])
                    parts[name].append(side)
        for name, sides in parts.items():
            keypoints[name], merged[name] = np.unique(np.concatenate(sides), axis=0, return_inverse=True)
        matches = {(a, b): _scored(np.c_[merged[a][i], merged[b][j]]) for (a, b), (i, j) in rows.items()}
        return Tentative(keypoints, {}, matches)

    def _claim(self, file: Path, key: str, path: Path) -> str:
        """Refuse to give one scene's keypoints to another whose images have the same names."""
        if (owner := self._owners.setdefault((file.resolve(), key), path)) != path:
            raise InputError(f"{file}: {key} could be {owner} or {path}; store it under its scene's name too")
        return key


def _locate(given: str, folder: Path) -> Path:
    path = Path(str(given)).expanduser()
    if found := next(filter(Path.is_file, (folder / path, path)), None):
        return found
    raise InputError(f"{given}: there is no such file" + f", here or in {folder}" * (not path.is_absolute()))


def _spellings(images: ImageSet, name: str, folder: Path) -> tuple[Path, Size, list[str]]:
    """An image's entry of `Keys`. It may go by its path from the scene's parent, or any ending of that."""
    path = Path(str(images.sources[name]))
    parts = path.relative_to(folder.parent).parts if path.is_relative_to(folder.parent) else (path.name,)
    listed = [name] if "/" in name and not path.as_posix().endswith(name) else []
    return path, images.size(name), [*listed, *("/".join(parts[start:]) for start in range(len(parts)))]


def _scored(rows: np.ndarray, scores: np.ndarray | None = None) -> Matches:
    return Matches(rows, np.ones(len(rows), np.float32) if scores is None else scores)
