"""The interface that every local feature implements."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, ClassVar

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.features.matching import Matches, match_descriptors
from mvref.io.outputs.cache import code_digest
from mvref.resolution import Size, reduced_size, rescale_points

MIN_EDGE = 32  # px; a smaller image has no features


@dataclass(frozen=True)
class Features:
    """One image's features, in its own pixels, the first pixel's centre at (0, 0)."""

    keypoints: np.ndarray  # (N, 2) x, y
    descriptors: np.ndarray  # (N, D); of unit length once `Feature.extract` returns them
    scores: np.ndarray | None = None  # (N,)
    shapes: np.ndarray | None = None  # (N, 2, 2) maps from each keypoint's unit disc to pixels

    def __len__(self) -> int:
        return len(self.keypoints)


@dataclass(kw_only=True)
class Feature(ABC):
    """A local feature. An adapter implements `detect`, and its fields are the keys of its YAML."""

    name: str = ""  # in tables; the class's own if empty
    max_edge: int = 1600
    max_edge_sum: int = 3200  # of width and height
    max_ratio: float | None = None  # of the distances to the nearest and second nearest descriptor
    min_similarity: float | None = None  # cosine
    device: str = "auto"
    threads: int | None = None
    precision: str = "float32"  # of a network; anything lower means tf32

    color: ClassVar[bool] = False  # whether `detect` is given RGB or grey
    libraries: ClassVar[tuple[str, ...]] = ()  # distributions whose version affects the features
    revision: ClassVar[int] = 1  # raise it when results change, so that cached features are made again

    def __post_init__(self) -> None:
        self.name = self.name or type(self).__name__
        for name in ("max_edge", "max_edge_sum"):
            self._expect(name, isinstance(v := getattr(self, name), int) and v >= MIN_EDGE, "32 or more")
        for name in ("max_ratio", "min_similarity"):
            value = getattr(self, name) or 0
            self._expect(name, isinstance(value, int | float) and abs(value) <= 1, "at most 1")

    def _expect(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise InputError(f"feature.{name} must be {expected}, not {getattr(self, name)!r}")

    @abstractmethod
    def detect(self, image: np.ndarray) -> Features:
        """The features of a uint8 image that is already reduced."""

    def reduce(self, image: np.ndarray, size: Size) -> np.ndarray:
        return cv2.resize(image, size, interpolation=cv2.INTER_AREA)

    def extract(self, image: np.ndarray) -> Features:
        """The features of a uint8 image, (H, W) or (H, W, 3) RGB, of any size."""
        if self.color != (image.ndim == 3):
            image = cv2.cvtColor(image, cv2.COLOR_GRAY2RGB if self.color else cv2.COLOR_RGB2GRAY)
        size = image.shape[1], image.shape[0]
        target = reduced_size(size, min(self.max_edge, self.max_edge_sum * max(size) // sum(size)))
        if min(target) < MIN_EDGE:
            return Features(np.empty((0, 2), np.float32), np.empty((0, 0), np.float32))
        found = self.detect(np.ascontiguousarray(image if target == size else self.reduce(image, target)))
        factors = np.divide(size, target)
        descriptors = found.descriptors.astype(np.float32)
        return Features(
            rescale_points(found.keypoints.astype(np.float64), factors).astype(np.float32),
            descriptors / np.maximum(np.linalg.norm(descriptors, axis=1, keepdims=True), 1e-12),
            None if found.scores is None else found.scores.astype(np.float32),
            None if found.shapes is None else (factors[:, None] * found.shapes).astype(np.float32),
        )

    def match(self, features0: Features, features1: Features) -> Matches:
        """Mutual nearest neighbours that pass this feature's filter."""
        return match_descriptors(
            features0.descriptors, features1.descriptors, self.max_ratio, self.min_similarity, self.gpu
        )

    @property
    def gpu(self) -> str | None:
        """The torch device to match on, or None for NumPy."""
        return None if self.device in ("auto", "cpu") else self.device

    def identity(self) -> dict[str, Any]:
        """Everything but the image that decides what `extract` returns."""
        unrelated = ("name", "max_ratio", "min_similarity", "device", "threads", "precision")
        return {key: value for key, value in asdict(self).items() if key not in unrelated} | {
            "adapter": [code_digest(type(self)), self.revision],
            "libraries": {library: version(library) for library in self.libraries},
        }
