"""Samples as a function of seed, epoch and index alone, whichever process asks for them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch.utils.data import Dataset, DistributedSampler

from mvref.training.augmentation import Augmentation
from mvref.training.samples.sample import Crops, make_sample
from mvref.training.samples.store import PairStore, ScenePairs
from mvref.training.samples.views import ViewDataset

Sample = dict[str, np.ndarray]


class SyntheticSource(Protocol):
    def draw(self, rng: np.random.Generator) -> Crops: ...


@dataclass(frozen=True)
class Samples(Dataset[Sample]):
    """Indexed by (epoch, index), so that the epoch reaches workers that outlive it."""

    draw: Callable[[np.random.Generator], Sample]
    length: int
    seed: tuple[int, ...]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        return self.draw(np.random.default_rng([*self.seed, *key]))


@dataclass(frozen=True)
class Split:
    """What training, or validation, draws from. An epoch's pairs go to the scenes in turn."""

    scenes: Sequence[PairStore | ScenePairs]
    length: int
    photos: SyntheticSource | None = None  # without it, synthetic pairs come from the scenes' images


@dataclass(frozen=True)
class PairDataset(Dataset[Sample]):
    """Real and synthetic pairs, indexed as `Samples` are."""

    split: Split
    patch_size: int
    augmentation: Augmentation
    synthetic_share: float | None  # None takes real and synthetic pairs in turn
    edge_share: float | None
    seed: tuple[int, ...]

    def __len__(self) -> int:
        return self.split.length

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        rng = np.random.default_rng([*self.seed, *key])
        return make_sample(self.crops(*key, rng), rng, self.patch_size, self.augmentation)

    def crops(self, epoch: int, index: int, rng: np.random.Generator) -> Crops:
        scenes, photos = self.split.scenes, self.split.photos
        if self.synthetic_share is None:
            index, synthetic = divmod(index, 2)
        else:
            synthetic = rng.random() < self.synthetic_share
        if photos and (synthetic or not scenes):
            return photos.draw(rng)
        serial, scene = divmod(epoch * len(self) + index, len(scenes))
        near_edge = None if self.edge_share is None else rng.random() < self.edge_share
        crops = scenes[scene].read(serial, near_edge)
        return Crops.of_one_image(crops.image1, crops.point1) if synthetic else crops


AnySamples = Samples | PairDataset | ViewDataset


class EpochSampler(DistributedSampler[tuple[int, int]]):
    """This rank's share of an epoch, never padded with repeats.

    It asks for the epoch, because a resumed trainer starts its loader before it calls `set_epoch`.
    With `step`, the pairs of each whole step of that size are dealt out, however unevenly they divide.
    """

    def __init__(
        self,
        dataset: AnySamples,
        epoch: Callable[[], int],
        ranks: int,
        rank: int,
        shuffle: bool,
        step: int | None = None,
    ) -> None:
        super().__init__(dataset, ranks, rank, shuffle, seed=dataset.seed[0])
        self._current_epoch, self._length, self._step = epoch, len(dataset), step or ranks

    def __len__(self) -> int:
        return self._length // self._step * len(range(self.rank, self._step, self.num_replicas))

    def __iter__(self) -> Iterator[tuple[int, int]]:
        epoch = self._current_epoch()
        generator = torch.Generator().manual_seed(self.seed + epoch)
        order = (
            torch.randperm(self._length, generator=generator) if self.shuffle else torch.arange(self._length)
        )
        steps = order[: self._length - self._length % self._step].view(-1, self._step)
        return ((epoch, index) for index in steps[:, self.rank :: self.num_replicas].flatten().tolist())
