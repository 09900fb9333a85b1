"""Keypoints and matches from hloc's files, in place of the feature and the matcher."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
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

Arrays = dict[str, np.ndarray]
Found = tuple[Arrays, Arrays, dict[Pair, Matches]]  # keypoints, shapes, and the matches of the stored pairs


@dataclass
class Precomputed:
    """A relative path is looked for in each scene first. Images go by any ending of their paths."""

    matches: str
    features: str | None  # None for a dense matcher's file, in which each pair has its own points
    check: bool = True  # that the points are in the photos' frame

    def __post_init__(self) -> None:
        self._read_files = lru_cache(1)(lambda *files: isolated(read_files, *files, None))
        self._owners: dict[tuple[Path, str], Path] = {}

    def read(self, images: ImageSet, folder: Path, pairs: Sequence[Pair], options: Options) -> Found:
        file = _locate(self.matches, folder)
        spellings = {name: _spellings(name, Path(str(path)), folder) for name, path in images.sources.items()}
        if self.features is None:
            found = self._dense(file, images, spellings, pairs)
        else:
            found = self._indexed(_locate(self.features, folder), file, images, spellings, pairs)
        if not found[2]:
            example = " or ".join(next(iter(spellings.values()))[-2:])
            raise InputError(f"{file} has no pair of the images of {folder}, under names such as {example}")
        matched = MatchedKeypoints(found[0], {pair: one.indices for pair, one in found[2].items()})
        if self.check and (cause := frame_mismatch(images, matched, options)):
            raise InputError(
                f"{file}: the keypoints do not fit the photos of {folder}. {cause} "
                "precomputed.check=false scores them all the same."
            )
        return found

    def _indexed(
        self,
        features: Path,
        file: Path,
        images: ImageSet,
        spellings: dict[str, list[str]],
        pairs: Sequence[Pair],
    ) -> Found:
        contents = self._read_files(features, file)
        scene, stored = contents.scene, {}
        for name, own in spellings.items():
            if key := next((key for key in own if key in scene.keypoints), None):
                stored[name] = self._claim(features, key, images, name)
                if (size := contents.sizes.get(key)) not in (None, images.size(name)):
                    sizes = "{} x {}, and the image is {} x {}".format(*size, *images.size(name))
                    raise InputError(f"{features}: the image_size of {key} is {sizes}")
        matches = {}
        for pair in pairs:
            for order in (-1, 1):
                if (keys := tuple(map(stored.get, pair[::order]))) in scene.matches:
                    rows = scene.matches[keys][:, ::order]
                    matches[pair] = Matches(rows, scene.scores.get(keys, np.ones(len(rows), np.float32)))
        none = np.empty((0, 2), np.float32)
        keypoints = {name: scene.keypoints[stored[name]] if name in stored else none for name in spellings}
        return keypoints, {n: scene.shapes[key] for n, key in stored.items() if key in scene.shapes}, matches

    def _dense(
        self, file: Path, images: ImageSet, spellings: dict[str, list[str]], pairs: Sequence[Pair]
    ) -> Found:
        """Points of one image that several pairs have at one place become one keypoint."""
        wanted = {keys: (a, b) for a, b in pairs for keys in zip(spellings[a], spellings[b], strict=False)}
        ends: dict[Pair, tuple[np.ndarray, np.ndarray]] = {}
        for keys, points in isolated(read_matched_points, file, list(wanted)).items():
            if (pair := wanted[keys]) not in ends:
                ends[pair] = points
                for key, name in zip(keys, pair, strict=True):
                    self._claim(file, key, images, name)
        parts: dict[str, list[np.ndarray]] = {name: [np.empty((0, 2), np.float32)] for name in spellings}
        for pair, points in ends.items():
            parts[pair[0]].append(points[0])
            parts[pair[1]].append(points[1])
        keypoints, indices = {}, {}
        for name, own in parts.items():
            keypoints[name], inverse = np.unique(np.concatenate(own), axis=0, return_inverse=True)
            indices[name] = iter(np.split(inverse.ravel(), np.cumsum(list(map(len, own))))[1:])
        rows = {pair: np.column_stack([next(indices[name]) for name in pair]) for pair in ends}
        return (
            keypoints,
            {},
            {pair: Matches(own, np.ones(len(own), np.float32)) for pair, own in rows.items()},
        )

    def _claim(self, file: Path, key: str, images: ImageSet, name: str) -> str:
        """Refuses to give one scene's keypoints to another whose images have the same names."""
        path = Path(str(images.sources[name]))
        if (owner := self._owners.setdefault((file.resolve(), key), path)) != path:
            raise InputError(f"{file}: {key} could be {owner} or {path}; store it under its scene's name too")
        return key


def _locate(given: str, folder: Path) -> Path:
    path = Path(str(given)).expanduser()
    for candidate in (folder / path, path):
        if candidate.is_file():
            return candidate
    raise InputError(
        f"{given}: there is no such file" + ("" if path.is_absolute() else f", here or in {folder}")
    )


def _spellings(name: str, path: Path, folder: Path) -> list[str]:
    """What a file may call an image, the longest first: its path from the scene's parent, down to its own."""
    parts = path.relative_to(folder.parent).parts if path.is_relative_to(folder.parent) else (path.name,)
    listed = [name] if "/" in name and not path.as_posix().endswith(name) else []
    return [*listed, *("/".join(parts[start:]) for start in range(len(parts)))]
