"""The data module that all sources share. A sample depends on seed, epoch and index, not on its process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import cv2
import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from mvref.errors import InputError
from mvref.geometry.depth import DepthView
from mvref.io.outputs.cache import Cache
from mvref.training.augmentation import VALIDATION, Augmentation, Count, Share, Whole, check_ranges
from mvref.training.fit.slurm import ignore_warning_signals
from mvref.training.samples.sample import Crops, Sample, crop, make_sample

Value = TypeVar("Value")
VALIDATION_SEED = (0, 1)  # training's is (seed, 0)


@dataclass(frozen=True)
class Samples(Dataset[Sample]):
    """A dataset indexed by (epoch, index), so that the epoch reaches workers that outlive it."""

    draw: Callable[[np.random.Generator, int], Sample]  # is also given the sample's number in the whole run
    length: int
    seed: tuple[int, ...]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        return self.draw(np.random.default_rng([*self.seed, *key]), key[0] * self.length + key[1])


class EpochSampler(DistributedSampler[tuple[int, int]]):
    """This rank's share of each whole `step` of an epoch, however unevenly it divides, and with no repeats.

    It asks for the epoch, because a resumed trainer starts its loader before it calls `set_epoch`.
    """

    def __init__(
        self, dataset: Samples, epoch: Callable[[], int], ranks: int, rank: int, shuffle: bool, step: int = 0
    ) -> None:
        super().__init__(dataset, ranks, rank, shuffle, seed=dataset.seed[0])
        self._current_epoch, self._length, self._step = epoch, len(dataset), step or ranks

    def __len__(self) -> int:
        return self._length // self._step * len(range(self.rank, self._step, self.num_replicas))

    def __iter__(self) -> Iterator[tuple[int, int]]:
        epoch, length = self._current_epoch(), self._length
        generator = torch.Generator().manual_seed(self.seed + epoch)
        order = torch.randperm(length, generator=generator) if self.shuffle else torch.arange(length)
        steps = order[: length - length % self._step].view(-1, self._step)
        return ((epoch, index) for index in steps[:, self.rank :: self.num_replicas].flatten().tolist())


@dataclass(kw_only=True, eq=False)
class DataModule(pl.LightningDataModule):
    """A source of samples. A subclass implements `sample`, and may fill `cache` in `prepare_data`."""

    root: Path = Path()
    cache_dir: Path = Path("outputs/cache")
    patch_size: Annotated[int, 5, 255] = 33
    batch_size: Annotated[int, 2] = 32
    num_workers: Whole = 0
    pairs_per_epoch: Count = 2000
    validation_pairs: Whole = 256
    augmentation: Augmentation = field(default_factory=Augmentation)
    seed: Annotated[int, 0, 2**32 - 1] = 0

    def __post_init__(self) -> None:
        pl.LightningDataModule.__init__(self)
        check_ranges(self, "data")
        self.root, self.cache_dir = Path(str(self.root)).expanduser(), Path(str(self.cache_dir)).expanduser()
        self.augmentation = self.augmentation or Augmentation()
        self.scene_names: dict[str, list[str]] = {}  # of "training" and "validation", for weights to record
        self.split_batch = False  # whether `batch_size` counts the pairs of all processes, or those of each
        self._resumed_epoch, self._began_unsplit = 0, False

    @cached_property
    def cache(self) -> Cache:
        return Cache(self.cache_dir)

    def check(self) -> None:
        """Refuse a missing dataset quickly, before anything is downloaded or other processes start."""

    def fingerprint(self) -> str:
        """A hash of the dataset, wherever it lies, by which a resumed run knows it. It may be empty."""
        return ""

    def content_digest(self) -> str:
        """A further hash, of what is too slow for `fingerprint`. Only the first process is asked."""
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

    def dataset(self, validation: bool) -> Samples:
        length = self.validation_pairs if validation else self.pairs_per_epoch
        return Samples(partial(self._draw, validation), length, self.seed_of(validation))

    def _draw(self, validation: bool, rng: np.random.Generator, serial: int) -> Sample:
        return self.sample(rng, validation)

    def seed_of(self, validation: bool) -> tuple[int, ...]:
        return VALIDATION_SEED if validation else (self.seed, 0)

    def __getstate__(self) -> dict[str, Any]:
        """A spawned loader worker gets the module with its `sample`, and has no use for the trainer."""
        return self.__dict__ | {"trainer": None}

    def from_first_process(self, find: Callable[[], Value]) -> Value:
        """What `find` returns there, so that the others need not search the dataset too."""
        found: Any = find() if self.trainer is None or self.trainer.is_global_zero else None
        return self.trainer.strategy.broadcast(found) if self.trainer else found

    @property
    def pairs_per_step(self) -> int:
        """The size of a batch over all processes."""
        ranks = self.trainer.world_size if self.trainer else 1
        return self.batch_size if self.split_batch and not self._began_unsplit else self.batch_size * ranks

    def setup(self, stage: str = "fit") -> None:
        self.training_set, self.validation_set = self.dataset(False), self.dataset(True)

    def train_dataloader(self) -> DataLoader[Any]:
        if not len(loader := self._loader(self.training_set, training=True)):
            raise InputError(
                f"an epoch has too few pairs for a batch of {self.pairs_per_step}; "
                "lower total_batch_size or draw more pairs"
            )
        return loader

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        return self._loader(self.validation_set, training=False) if len(self.validation_set) else []

    def batching(self, dataset: Samples, training: bool) -> tuple[int | None, EpochSampler]:
        """The batch size and the sampler of this process's loader."""
        (ranks, rank), step = self.ranks, self.pairs_per_step
        if training:
            return len(range(rank, step, ranks)), EpochSampler(dataset, self.epoch, ranks, rank, True, step)
        return step // ranks, EpochSampler(dataset, int, ranks, rank, False)  # always in epoch 0

    def _loader(self, dataset: Samples, training: bool) -> DataLoader[Any]:
        batch_size, sampler = self.batching(dataset, training)
        return DataLoader(
            dataset,
            batch_size,
            sampler=sampler,
            worker_init_fn=_start_worker,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
        )

    @property
    def ranks(self) -> tuple[int, int]:
        """The number of processes, and this one's rank."""
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    def epoch(self) -> int:
        """The current one. A resumed trainer starts its workers while it still counts the finished epoch."""
        return max(self.trainer.current_epoch if self.trainer else 0, self._resumed_epoch)

    def state_dict(self) -> dict[str, int]:
        next_epoch = self.trainer.current_epoch + self.trainer.is_last_batch if self.trainer else 0
        return {"next_epoch": next_epoch, "began_unsplit": self._began_unsplit}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed_epoch = state_dict["next_epoch"]
        # A checkpoint without the key gave each process a whole batch, and its run ends by the same recipe.
        self._began_unsplit = state_dict.get("began_unsplit", True)


@dataclass(kw_only=True, eq=False)
class PairDataModule(DataModule):
    """Real pairs that `prepare_data` has cut, mixed with warps of single images."""

    synthetic_share: Share = 0.5
    edge_share: Annotated[float | None, 0, 1] = None

    def pairs(self, validation: bool, length: int, scenes: Sequence[Any], photos: Any = None) -> Samples:
        training = self.augmentation, self.synthetic_share, self.edge_share
        mix = (VALIDATION, None, None) if validation else training
        return Samples(Pairs(scenes, photos, self.patch_size, *mix), length, self.seed_of(validation))


@dataclass(frozen=True)
class Pairs:
    """Draws real and synthetic pairs. The scenes supply them in rotation."""

    scenes: Sequence[Any]  # each a `PairStore` or `ScenePairs`
    photos: Any  # a `PhotoStore`; without one, synthetic pairs come from the scenes' images
    patch_size: int
    augmentation: Augmentation
    synthetic_share: float | None  # None alternates real and synthetic pairs
    edge_share: float | None

    def __call__(self, rng: np.random.Generator, serial: int) -> Sample:
        return make_sample(self.crops(rng, serial), rng, self.patch_size, self.augmentation)

    def crops(self, rng: np.random.Generator, serial: int) -> Crops:
        share = self.synthetic_share
        serial, synthetic = divmod(serial, 2) if share is None else (serial, rng.random() < share)
        if self.photos and (synthetic or not self.scenes):
            return self.photos.draw(rng)
        serial, scene = divmod(serial, len(self.scenes))
        near_edge = None if self.edge_share is None else rng.random() < self.edge_share
        crops = self.scenes[scene].read(serial, near_edge)
        return Crops.of_one_image(crops.image1, crops.point1) if synthetic else crops


def _start_worker(worker: int) -> None:
    ignore_warning_signals()
    cv2.setNumThreads(0)  # a spawned worker does not inherit this
