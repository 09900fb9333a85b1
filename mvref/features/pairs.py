"""Which image pairs to match: all of them, those of a list, or each image's nearest by retrieval."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io.pairs import read_pairs


@dataclass(frozen=True)
class Exhaustive:
    def select(self, names: Sequence[str]) -> list[Pair]:
        return list(combinations(sorted(names), 2))


@dataclass(frozen=True)
class Auto:
    """A scene's `match-list.txt`, or all pairs of a small scene, or else the most alike by their features."""

    exhaustive_up_to: int = 200
    neighbours: int = 20

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if type(value) is not int or value < 1:
                raise InputError(f"pairs.{name} must be a positive whole number, not {value!r}")


@dataclass(frozen=True)
class Listed:
    path: str  # two image names a line

    def select(self, names: Sequence[str], folder: Path) -> list[Pair]:
        """The listed pairs. A relative path is looked for in the scene's `folder` first."""
        path = Path(str(self.path)).expanduser()
        path = folder / path if (folder / path).exists() else path
        if not (pairs := distinct_pairs(read_pairs(path, names))):
            raise InputError(f"{path}: it lists no pair of images")
        return pairs


@dataclass(kw_only=True)
class Retrieval(ABC):
    neighbours: int
    device: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.neighbours, int) or self.neighbours < 1:
            raise InputError(f"pairs.neighbours must be a positive whole number, not {self.neighbours!r}")

    @abstractmethod
    def describe(self, image: np.ndarray) -> np.ndarray:
        """One unit vector for a uint8 RGB image."""


def nearest_pairs(names: Sequence[str], descriptors: np.ndarray, neighbours: int) -> list[Pair]:
    """Each image with its most similar others. `descriptors` is (I, D), in the order of `names`."""
    pairs = []
    for start in range(0, len(names), 512):
        for i, similarity in enumerate(descriptors[start : start + 512] @ descriptors.T, start):
            order = np.argsort(-similarity, kind="stable")
            pairs += [(names[i], names[j]) for j in order[order != i][:neighbours]]
    return distinct_pairs(pairs)


def distinct_pairs(pairs: Sequence[Pair]) -> list[Pair]:
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
