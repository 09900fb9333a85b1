"""Whole batches of crops: from photos, and from a pool of real pairs that is renewed as the run goes on."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import cv2
import numpy as np
from torch.utils.data import Dataset

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, local_geometry, transfer
from mvref.io.megadepth.scenes import Frame
from mvref.training.photos import PhotoStore, find_corners
from mvref.training.samples.sample import crop

RADIUS = 32
GROUP = 512  # the most crops from one pair of images, whose decoding is the cost
_PATIENCE = 50  # pairs of images in a row that give nothing
_SIDE = 2 * RADIUS + 1
_CROPS = np.dtype(
    [
        ("images", "u1", (2, _SIDE, _SIDE, 3)),
        ("points", "f4", (2, 2)),
        ("jacobian", "f4", (2, 2)),
        ("synthetic", "?"),
    ]
)

Scenes = Sequence[Sequence[Sequence[Frame]]]  # each scene's pairs of frames


@dataclass
class CropBatches(Dataset[dict[str, np.ndarray]]):
    """Indexed by (epoch, step). The steps go to `streams` in turn, as to a loader's workers.

    A stream's pool holds its latest `pool` pairs of images, and takes in a new one as often as it must for
    each crop to be used `reuse` times.
    """

    photos: PhotoStore | None
    scenes: Scenes
    test: DepthTest
    steps: int
    batch_size: int
    synthetic_share: float
    pool: int
    reuse: float
    streams: int
    seed: tuple[int, ...]
    _groups: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.steps

    def __getitem__(self, key: tuple[int, int]) -> dict[str, np.ndarray]:
        rng, batch = np.random.default_rng([*self.seed, *key]), np.empty(self.batch_size, _CROPS)
        synthetic = round(self.synthetic_share * len(batch)) if self.scenes else len(batch)
        from_photos = synthetic if self.photos else 0
        if self.photos:
            for row in batch[:from_photos]:
                crops = self.photos.draw(rng)
                row["images"], row["points"] = crops.image0, crops.point0
        if drawn := len(batch) - from_photos:
            step = key[0] * math.ceil(self.steps / self.streams) + key[1] // self.streams
            groups = self._pool(key[1] % self.streams, math.ceil((step + 1) * drawn / (self.reuse * GROUP)))
            ends = np.cumsum([len(group) for group in groups])
            numbers = rng.integers(ends[-1], size=drawn)
            for row, (number, group) in enumerate(
                zip(numbers, ends.searchsorted(numbers, "right"), strict=True)
            ):
                batch[from_photos + row] = groups[group][number - ends[group]]
        for name in ("images", "points"):
            batch[name][from_photos:synthetic, 1] = batch[name][from_photos:synthetic, 0]
        batch["jacobian"][:synthetic], batch["synthetic"] = np.eye(2), np.arange(len(batch)) < synthetic
        order = rng.permutation(len(batch))
        return {name: batch[name][order] for name in _CROPS.names or ()}

    def _pool(self, stream: int, end: int) -> list[np.ndarray]:
        kept: dict[tuple[int, int], np.ndarray] = {}
        for number in range(max(end - self.pool, 0), end + _PATIENCE):
            key = stream, number
            kept[key] = self._groups[key] if key in self._groups else self._cut(key)
            if number >= end - 1 and any(map(len, kept.values())):
                self._groups = kept
                return list(filter(len, kept.values()))
        raise InputError(f"no point of {len(kept)} pairs of images passes data.depth_tolerance")

    def _cut(self, key: tuple[int, int]) -> np.ndarray:
        rng = np.random.default_rng([*self.seed, *key, 1])
        pairs = self.scenes[int(rng.integers(len(self.scenes)))]
        try:
            views = [frame.load() for frame in pairs[int(rng.integers(len(pairs)))]]
        except InputError as error:
            logging.getLogger(__name__).warning("Going on without a pair of images: %s", error)
            return np.empty(0, _CROPS)
        octaves = [[view.image] for view in views]
        for pyramid in (*octaves, *octaves, *octaves):
            pyramid.append(cv2.pyrDown(pyramid[-1]))
        level = int(rng.random() < 0.7)  # halving an image halves the errors of its depth too
        points0 = 2**level * rng.permutation(find_corners(octaves[0][level]))
        points1, seen = transfer(views[0], views[1], points0, self.test)
        rows = []
        for points in islice(zip(points0[seen], points1[seen], strict=True), GROUP):
            jacobian = local_geometry(views[0], views[1], points[0])[0]
            (a, b), (c, d) = jacobian
            area = a * d - b * c
            if 1 / 31 < area < 31 and np.square(jacobian).sum() < 3.5 * area:
                # As in the aligner, the view that shows the patch larger is read from a coarser level.
                larger = round(math.log2(area) / 2)
                levels = level + max(-larger, 0), level + max(larger, 0)
                sides = [crop(octaves[n][levels[n]], points[n] / 2 ** levels[n], RADIUS) for n in (0, 1)]
                rows.append((*zip(*sides, strict=True), jacobian / 2.0**larger, False))
        return np.array(rows, _CROPS)
