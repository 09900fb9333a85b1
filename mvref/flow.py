"""Flow fields: what an aligner makes and the solver reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

GRID_SPACING = 8.0
# (3, 3, 2): entry [row, column] is that grid point's (x, y) from the keypoint, in working pixels.
GRID = GRID_SPACING * np.stack(np.meshgrid([-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0]), axis=-1)
# Squared working pixels on each axis. No flow counts as better than this, which is a confidence of 1.
LEAST_VARIANCE = 0.005


def detector_variance(errors: np.ndarray) -> float:
    """The variance on each axis, from (M, 2) errors of which some are wild."""
    return float(np.median(np.square(errors).sum(axis=1)) / (2 * np.log(2))) if len(errors) else 0.0


@dataclass(frozen=True)
class Flows:
    """Two flow fields for each match (u, v): direction 0 is u to v, and 1 is v to u.

    In direction 0, the scene point at `u + GRID[r, c]` lies at `v + GRID[r, c] + offsets[m, 0, r, c]`.
    A direction with zero confidence moves nothing.
    """

    offsets: np.ndarray  # (M, 2, 3, 3, 2) float16, working pixels
    confidence: np.ndarray  # (M, 2) float16, 0 to 1
    # (M, 2, 3) float16: xx, xy and yy of the central offset. Zero or left out where the aligner has none.
    covariance: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.covariance.size:
            object.__setattr__(self, "covariance", np.zeros((len(self), 2, 3), np.float16))

    @classmethod
    def zeros(cls, count: int) -> "Flows":
        return cls(np.zeros((count, 2, 3, 3, 2), np.float16), np.zeros((count, 2), np.float16))

    @classmethod
    def join(cls, parts: Sequence["Flows"]) -> "Flows":
        return cls(*(np.concatenate([vars(part)[key] for part in parts]) for key in vars(parts[0])))

    def cleaned(self) -> "Flows":
        """A float16 copy in which whatever is not finite has no offset and no confidence."""
        with np.errstate(over="ignore"):
            offsets, confidence, covariance = (array.astype(np.float16) for array in vars(self).values())
        finite = np.isfinite(offsets).all(axis=(2, 3, 4)) & np.isfinite(covariance).all(axis=2)
        broken = ~(finite & np.isfinite(confidence))
        offsets[broken], confidence[broken], covariance[broken] = 0, 0, 0
        return Flows(offsets, confidence, covariance)

    def __len__(self) -> int:
        return len(self.confidence)

    def __getitem__(self, matches: np.ndarray) -> "Flows":
        return Flows(self.offsets[matches], self.confidence[matches], self.covariance[matches])

    def __setitem__(self, matches: np.ndarray, flows: "Flows") -> None:
        self.offsets[matches], self.confidence[matches] = flows.offsets, flows.confidence
        self.covariance[matches] = flows.covariance

    @property
    def aligned(self) -> np.ndarray:
        """(M,) bool: the matches with any confidence."""
        return (self.confidence[:, 0] > 0) | (self.confidence[:, 1] > 0)

    @property
    def information(self) -> np.ndarray:
        """(M, 2, 3) float32: xx, xy and yy of the inverse covariance, in units of 1 / LEAST_VARIANCE.

        Without a covariance, it is the confidence in every direction.
        """
        xx, xy, yy = np.moveaxis(self.covariance.astype(np.float32) / LEAST_VARIANCE, -1, 0)
        weight = np.where(xx + yy > 0, self.confidence > 0, self.confidence)
        largest = np.sqrt(np.abs(xx * yy))  # rounding to float16 can push xy beyond this
        xy = np.clip(xy, -largest, largest)
        determinant = 1 + xx + yy + np.maximum(xx * yy - xy * xy, 0)
        return np.stack([1 + yy, -xy, 1 + xx], axis=-1) * (weight / determinant)[..., None]
