"""The data module that every source of samples and every model shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import cv2
import numpy as np
import pytorch_lightning as pl
from torch.utils.data import DataLoader, Dataset, Sampler

from mvref.errors import InputError
from mvref.geometry.depth import DepthView
from mvref.io.outputs.cache import Cache
from mvref.training.augmentation import VALIDATION, Augmentation, check_range
from mvref.training.samples.dataset import AnySamples, EpochSampler, PairDataset, Sample, Samples, Split
from mvref.training.samples.sample import Crops, crop, make_sample
from mvref.training.slurm import ignore_warning_signals

Value = TypeVar("Value")
VALIDATION_SEED = (0, 1)  # training's is (seed, 0)


class DataModule(pl.LightningDataModule):
    """A source of samples. A subclass implements `sample`, and may fill `cache` in `prepare_data`."""

    def __init__(
        self,
        *,
        root: str = ".",
        cache_dir: str = "outputs/cache",
        patch_size: int = 33,
        batch_size: int = 32,
        num_workers: int = 0,
        pairs_per_epoch: int = 2000,
        validation_pairs: int = 256,
        augmentation: Augmentation | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_range("data.patch_size", patch_size, 5, 255, whole=True)
        check_range("data.batch_size", batch_size, 2, whole=True)
        check_range("data.num_workers", num_workers, 0, whole=True)
        check_range("data.pairs_per_epoch", pairs_per_epoch, 1, whole=True)
        check_range("data.validation_pairs", validation_pairs, 0, whole=True)
        check_range("seed", seed, 0, 2**32 - 1, whole=True)
        self.root, self.cache_dir = Path(str(root)).expanduser(), Path(str(cache_dir)).expanduser()
        self.patch_size, self.batch_size, self.num_workers = patch_size, batch_size, num_workers
        self.pairs_per_epoch, self.validation_pairs = pairs_per_epoch, validation_pairs
        self.augmentation = augmentation or Augmentation()
        self.seed, self._resumed_epoch = seed, 0
        self.scene_names: dict[str, list[str]] = {}  # of "training" and "validation", for weights to record
        self.split_batch = False  # whether `batch_size` counts the pairs of all processes, or those of each
        self._began_unsplit = False
        self.prepare_data_per_node = True  # nodes share the work if they share the cache, or fill their own

    @cached_property
    def cache(self) -> Cache:
        return Cache(self.cache_dir)

    def check(self) -> None:
        """Refuse a missing dataset quickly, before anything is downloaded or other processes start."""

    def fingerprint(self) -> str:
        """A hash of the dataset, wherever it lies, by which a resumed run knows it. It may be empty."""
        return ""

    def sample(self, rng: np.random.Generator, validation: bool) -> Sample:
        """One entry of a batch. `rng` depends on seed, epoch and index; in validation on the index alone."""
        raise InputError(f"the data module {type(self).__name__} does not implement sample")

    def pair(
        self,
        rng: np.random.Generator,
        validation: bool,
        image0: np.ndarray,
        point0: np.ndarray,
        image1: np.ndarray | None = None,
        point1: np.ndarray | None = None,
        jacobian: np.ndarray | None = None,
    ) -> Sample:
        """The augmented patches round a point (x, y) of two uint8 RGB images, or of one and a warp of it.

        `jacobian` (2, 2) is the local map from the first image to the second; by default, the identity.
        """
        radius = 2 * self.patch_size
        first = crop(image0, np.asarray(point0, float), radius)
        second = first if image1 is None else crop(image1, np.asarray(point1, float), radius)
        crops = Crops(*first, *second, np.eye(2) if jacobian is None else np.asarray(jacobian, float))
        return make_sample(crops, rng, self.patch_size, VALIDATION if validation else self.augmentation)

    def validation_views(self, count: int) -> list[tuple[str, DepthView, DepthView]]:
        """Up to `count` fixed and named pairs of whole real images, on which to run a model as an aligner."""
        return []

    def datasets(self) -> tuple[AnySamples, AnySamples]:
        """Training and validation."""
        return (
            Samples(partial(self.sample, validation=False), self.pairs_per_epoch, (self.seed, 0)),
            Samples(partial(self.sample, validation=True), self.validation_pairs, VALIDATION_SEED),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A spawned loader worker gets the module with its `sample`, and has no use for the trainer."""
        return self.__dict__ | {"trainer": None}

    def from_first_process(self, find: Callable[[], Value]) -> Value:
        """What `find` returns there, so that the others need not search the dataset too."""
        if self.trainer is None:
            return find()
        found: Any = find() if self.trainer.is_global_zero else None
        return self.trainer.strategy.broadcast(found)

    @property
    def pairs_per_step(self) -> int:
        """Over all processes."""
        ranks = self.trainer.world_size if self.trainer else 1
        return self.batch_size if self.split_batch and not self._began_unsplit else self.batch_size * ranks

    def setup(self, stage: str = "fit") -> None:
        self.training_set, self.validation_set = self.datasets()

    def train_dataloader(self) -> DataLoader[Any]:
        loader = self._loader(self.training_set, training=True)
        if not len(loader):
            raise InputError(
                f"an epoch has {len(self.training_set)} pairs, too few for a batch of {self.pairs_per_step}; "
                "lower data.batch_size or draw more pairs"
            )
        return loader

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        return self._loader(self.validation_set, training=False) if len(self.validation_set) else []

    def _loader(self, dataset: AnySamples, training: bool) -> DataLoader[Any]:
        trainer = self.trainer
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        step = self.pairs_per_step
        if training:
            sampler = EpochSampler(dataset, self._epoch, ranks, rank, shuffle=True, step=step)
        else:
            sampler = EpochSampler(dataset, _first_epoch, ranks, rank, shuffle=False)
        return self.loader_of(dataset, len(range(rank, step, ranks)) if training else step // ranks, sampler)

    def loader_of(
        self, dataset: Dataset[Any], batch_size: int | None, sampler: Sampler[Any]
    ) -> DataLoader[Any]:
        trainer = self.trainer
        return DataLoader(
            dataset,
            batch_size,
            sampler=sampler,
            worker_init_fn=_start_worker,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )

    def _epoch(self) -> int:
        return max(self.trainer.current_epoch if self.trainer else 0, self._resumed_epoch)

    def state_dict(self) -> dict[str, int]:
        """A resumed trainer starts its workers while it still counts the finished epoch as current."""
        next_epoch = self.trainer.current_epoch + self.trainer.is_last_batch if self.trainer else 0
        return {"next_epoch": next_epoch, "began_unsplit": self._began_unsplit}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed_epoch = state_dict["next_epoch"]
        # mvref 0.1 gave each process a whole batch, and a run that it began ends by the same recipe.
        self._began_unsplit = state_dict.get("began_unsplit", True)


class PairDataModule(DataModule, ABC):
    """Real pairs that `prepare_data` cut and that `splits` names, mixed with warps of single images."""

    def __init__(
        self, *, synthetic_share: float = 0.5, edge_share: float | None = None, **shared: Any
    ) -> None:
        super().__init__(**shared)
        check_range("data.synthetic_share", synthetic_share, 0, 1)
        check_range("data.edge_share", edge_share or 0, 0, 1)
        self.synthetic_share, self.edge_share = synthetic_share, edge_share

    @abstractmethod
    def splits(self) -> tuple[Split, Split]:
        """Training and validation."""

    def datasets(self) -> tuple[AnySamples, AnySamples]:
        (training, validation), shares = self.splits(), (self.synthetic_share, self.edge_share)
        return (
            PairDataset(training, self.patch_size, self.augmentation, *shares, (self.seed, 0)),
            PairDataset(validation, self.patch_size, VALIDATION, None, None, VALIDATION_SEED),
        )


def _start_worker(worker: int) -> None:
    ignore_warning_signals()
    cv2.setNumThreads(0)  # a spawned worker does not inherit this


def _first_epoch() -> int:
    return 0
