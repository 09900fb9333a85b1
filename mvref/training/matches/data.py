"""The learned aligner's data: batches of crops from photos, and from a pool of real pairs that is renewed."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, islice
from pathlib import Path
from typing import Annotated, Any

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthTest, local_geometry, transfer
from mvref.io.megadepth.scenes import Frame
from mvref.io.outputs.cache import digest
from mvref.models.base import Batch
from mvref.training.augmentation import Augmentation, Count, Share
from mvref.training.matches.augment import augment
from mvref.training.megadepth import MegaDepthDataModule
from mvref.training.photos import PhotoFolder, PhotoStore, find_corners
from mvref.training.samples.data import VALIDATION_SEED, EpochSampler
from mvref.training.samples.sample import crop

RADIUS = 32
GROUP = 512  # the most crops from one pair of images, whose decoding is the cost
_PATIENCE = 50  # pairs of images in a row that give nothing
_IMAGES = "images", "u1", (2, 2 * RADIUS + 1, 2 * RADIUS + 1, 3)
_CROPS = np.dtype([_IMAGES, ("points", "f4", (2, 2)), ("jacobian", "f4", (2, 2)), ("synthetic", "?")])
_VALIDATION = Augmentation(offset=7, tilt=2, relight=1, shadows=0.2, night=0.2, blur=2, noise=0.02), 0.3


@dataclass(kw_only=True, eq=False)
class MatchDataModule(MegaDepthDataModule):
    """Crops in bulk, which are augmented on the device. `conf/data/matches.yaml` explains the fields."""

    photos: str | None = None
    occluded: Share = 0.35
    pool: Count = 16
    reuse: Annotated[float, 1] = 8

    def __post_init__(self) -> None:
        self.has_scenes, self.views = self.root is not None, 2  # so that pairs of images are listed, not cut
        super().__post_init__()

    @cached_property
    def _folder(self) -> PhotoFolder | None:
        return None if self.photos is None else PhotoFolder(Path(str(self.photos)).expanduser())

    def check(self) -> None:
        if not self._folder and not self.has_scenes:
            raise InputError("there is nothing to train on: set data.root, data.photos or both")

    def fingerprint(self) -> str:
        return digest(self.has_scenes and super().fingerprint(), self._folder and self._folder.digest)

    def prepare_data(self) -> None:
        if self.has_scenes:
            super().prepare_data()
        if self._folder:
            self._folder.decode(self.cache)

    def dataset(self, validation: bool) -> Any:
        key = self.from_first_process(lambda: self._folder and self._folder.key)
        photos = PhotoStore(self.cache.place("photos", key), validation, RADIUS) if key else None
        sources = photos, self._by_use[validation], self.depth_test
        if validation:
            steps = math.ceil(self.validation_pairs / 64) if any(sources[:2]) else 0
            return CropBatches(*sources, steps, 64, 0.5, 8, 1 / 8, 1, VALIDATION_SEED)
        (ranks, rank), step = self.ranks, self.pairs_per_step
        sizes = self.pairs_per_epoch // step, len(range(rank, step, ranks))
        mix = self.synthetic_share, self.pool, self.reuse, max(self.num_workers, 1)
        return CropBatches(*sources, *sizes, *mix, (self.seed, 0, rank))

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        return super()._find_scenes() if self.has_scenes else {}

    def _report_uses(self, training: int, validation: int, has_barren: bool) -> None:
        if self.has_scenes:
            super()._report_uses(training, validation, has_barren)

    def batching(self, dataset: Any, training: bool) -> tuple[None, EpochSampler]:
        """An item is this process's whole batch, and the steps come in order, as the pool needs them."""
        return None, EpochSampler(dataset, self.epoch if training else int, 1, 0, shuffle=False)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        is_training = self.trainer is None or self.trainer.training
        settings = (self.augmentation, self.occluded) if is_training else _VALIDATION
        return augment(batch, self.patch_size, *settings)


@dataclass
class CropBatches:
    """Batches indexed by (epoch, step). The steps go to `streams` in rotation, as to a loader's workers.

    A stream's pool holds its latest `pool` pairs of images, and takes in a new one as often as it must for
    each crop to be used `reuse` times.
    """

    photos: PhotoStore | None
    scenes: Sequence[list[list[Frame]]]  # each scene's pairs of frames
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
            for row, number, group in zip(count(from_photos), numbers, ends.searchsorted(numbers, "right")):
                batch[row] = groups[group][number - ends[group]]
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
