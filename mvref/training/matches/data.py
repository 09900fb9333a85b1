"""The learned aligner's data module."""

import math
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader

from mvref.errors import InputError
from mvref.io.outputs.cache import digest
from mvref.models.base import Batch
from mvref.training.augmentation import Augmentation, check_range
from mvref.training.matches.augment import augment
from mvref.training.matches.crops import RADIUS, CropBatches
from mvref.training.megadepth.data import MegaDepthDataModule
from mvref.training.photos import PhotoDataModule
from mvref.training.samples.data import VALIDATION_SEED
from mvref.training.samples.dataset import EpochSampler

_VALIDATION = Augmentation(offset=7, tilt=2, relight=1, shadows=0.2, night=0.2, blur=2, noise=0.02), 0.3


class MatchDataModule(MegaDepthDataModule):
    """`conf/data/matches.yaml` explains the arguments."""

    def __init__(
        self,
        root: str | None,
        photos: str | None = None,
        occluded: float = 0.35,
        pool: int = 16,
        reuse: float = 8,
        **megadepth: Any,
    ) -> None:
        megadepth["views"] = 2  # so that it lists pairs of images, and cuts nothing
        super().__init__(str(root), **megadepth)
        check_range("data.occluded", occluded, 0, 1)
        check_range("data.pool", pool, 1, whole=True)
        check_range("data.reuse", reuse, 1)
        self.has_scenes, self.occluded, self.pool, self.reuse = root is not None, occluded, pool, reuse
        self.photos = None
        if photos is not None:
            self.photos = PhotoDataModule(photos, 0, cache_dir=str(self.cache_dir), patch_size=RADIUS // 2)

    def check(self) -> None:
        if self.has_scenes:
            super().check()
        elif not self.photos:
            raise InputError("there is nothing to train on: set data.root, data.photos or both")
        if self.photos:
            self.photos.check()

    def fingerprint(self) -> str:
        return digest(self.has_scenes and super().fingerprint(), self.photos and self.photos.fingerprint())

    def prepare_data(self) -> None:
        if self.has_scenes:
            super().prepare_data()
        if self.photos:
            self.photos.prepare_data()

    def datasets(self) -> tuple[Any, Any]:
        scenes: list[Any] = [[], []]
        photos: list[Any] = [None, None]
        self._whole_pairs = []
        if self.has_scenes:
            grouped: Any = super().datasets()
            scenes = [part.scenes for part in grouped]
        if self.photos:
            splits = self.from_first_process(self.photos.splits)
            photos = [split.photos if split.length else None for split in splits]
        ranks, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        step = self.pairs_per_step
        training = CropBatches(
            photos[0],
            scenes[0],
            self.depth_test,
            steps=self.pairs_per_epoch // step,
            batch_size=len(range(rank, step, ranks)),
            synthetic_share=self.synthetic_share,
            pool=self.pool,
            reuse=self.reuse,
            streams=max(self.num_workers, 1),
            seed=(self.seed, 0, rank),
        )
        if not len(training):
            raise InputError(f"data.pairs_per_epoch={self.pairs_per_epoch} is less than a batch of {step}")
        steps = math.ceil(self.validation_pairs / 64) if photos[1] or scenes[1] else 0
        return training, CropBatches(
            photos[1], scenes[1], self.depth_test, steps, 64, 0.5, 8, 1 / 8, 1, VALIDATION_SEED
        )

    def _find_scenes(self) -> dict[str, tuple[Path, list[Path]]]:
        return super()._find_scenes() if self.has_scenes else {}

    def _loader(self, dataset: Any, training: bool) -> DataLoader[Any]:
        """An item is this process's whole batch, and the steps come in order, as the pool needs them."""
        sampler = EpochSampler(dataset, self._epoch if training else int, 1, 0, shuffle=False)
        return self.loader_of(dataset, None, sampler)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        training = self.trainer is None or self.trainer.training
        return augment(
            batch, self.patch_size, *((self.augmentation, self.occluded) if training else _VALIDATION)
        )
