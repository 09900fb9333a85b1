"""The interface that every aligner implements."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mvref.errors import InputError
from mvref.flow import Flows
from mvref.io.memory import cache_bytes
from mvref.io.outputs.cache import code_digest, digest
from mvref.models.headers import UNRECORDED as UNRECORDED
from mvref.options import MultiviewDefaults, Options
from mvref.resolution import Size, reduce_image, reduced_size


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Prepared = TypeVar("Prepared", bound=Sized)


@dataclass(frozen=True)
class PairMatches:
    """The matches of one image pair, in working pixels. Every point is finite."""

    points0: np.ndarray  # (M, 2) float64
    points1: np.ndarray  # (M, 2) float64
    warps: np.ndarray | None = None  # (M, 2, 2) guesses at the local map from image 0 to 1; NaN for none
    scales: np.ndarray | None = None  # (M,) the radii of the keypoints of image 0; NaN for none

    def __len__(self) -> int:
        return len(self.points0)


class JointMatches(NamedTuple):
    """Matches among several images, in working pixels. Those of one track follow each other."""

    views: np.ndarray  # (M, 2) the view of each end
    points: np.ndarray  # (M, 2, 2) float64: each end's (x, y)


class Aligner(ABC, Generic[Prepared]):
    """Turns the matches of an image pair into flow fields.

    A subclass takes its settings as keyword arguments of its constructor, after `options`.
    """

    takes_weights: ClassVar[bool] = False
    color: ClassVar[bool] = False  # whether `prepare` is given RGB or grey
    threaded: ClassVar[bool] = False  # whether several threads should call `align` at once
    revision: ClassVar[int] = 1  # raise it when results change, so that stored flows are made again
    shard_matches: ClassVar[int] = 2000  # the most work that a killed refinement should lose
    rounds: ClassVar[int] = 1  # of aligning and solving, each from the last one's positions
    multiview: ClassVar[MultiviewDefaults] = MultiviewDefaults()
    joint = False  # whether a scene goes through `align_jointly`, which can share the work on a keypoint

    def __init__(self, options: Options) -> None:
        if options.weights is not None and not self.takes_weights:
            raise InputError(
                f"{options.weights}: the {options.aligner} aligner takes no weights; choose one that does"
            )
        self.options = options

    @property
    def chosen_rounds(self) -> int:
        return int(self.options.rounds or self.rounds)

    def reduce(self, image: np.ndarray) -> np.ndarray:
        """The image in working pixels, in which `align` is given points and returns offsets."""
        return reduce_image(image, self.options.max_edge)

    @abstractmethod
    def prepare(self, image: np.ndarray) -> Prepared:
        """Do the work that depends on one image alone. `image` is uint8, at its original size."""

    @abstractmethod
    def align(self, view0: Prepared, view1: Prepared, matches: PairMatches) -> Flows:
        """Both flow fields of each match."""

    def align_jointly(self, views: Sequence[Prepared], matches: JointMatches) -> Flows:
        """Like `align`, for whole tracks. Only an aligner that is `joint` is asked."""
        raise NotImplementedError

    def locate(self, view0: Prepared, view1: Prepared, matches: PairMatches) -> tuple[np.ndarray, np.ndarray]:
        """The central offset (M, 2) from image 0 to image 1, and its confidence (M,)."""
        flows = self.align(view0, view1, matches)
        return flows.offsets[:, 0, 1, 1].astype(np.float64), flows.confidence[:, 0].astype(np.float64)

    def locate_with_information(
        self, view0: Prepared, view1: Prepared, matches: PairMatches
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `locate`, with (M, 3) rows of `Flows.information` in place of the confidence."""
        offsets, confidence = self.locate(view0, view1, matches)
        return offsets, confidence[:, None] * [1, 0, 1]

    def view_bytes(self, size: Size) -> int:
        """About how large `prepare` makes an image of this size, for planning the cache."""
        width, height = reduced_size(size, self.options.max_edge)
        return 16 * width * height

    def view_budget(self) -> int:
        """The bytes of prepared images to hold at once."""
        return cache_bytes(self.options.memory)

    def fingerprint(self) -> str:
        """Text that changes whenever the loaded weights do."""
        return ""

    def seen_scenes(self) -> dict[str, list[str]]:
        """The scenes that the weights have met, by use: "training" or "validation"."""
        return {}

    def identity(self) -> str:
        """For cache keys: the class's code, its settings and its weights."""
        settings = self.options.aligner_settings
        return digest(code_digest(type(self)), self.revision, settings, self.fingerprint())
