"""Flow fields: what an aligner makes and the solver reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

GRID_SPACING = 8.0
# (3, 3, 2): entry [row, column] is that grid point's (x, y) from the keypoint, in working pixels.
GRID = GRID_SPACING * np.stack(np.meshgrid([-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0]), axis=-1)


@dataclass(frozen=True)
class Flows:
    """Two flow fields for each match (u, v): direction 0 is u to v, and 1 is v to u.

    In direction 0, the scene point at `u + GRID[r, c]` lies at `v + GRID[r, c] + offsets[m, 0, r, c]`.
    A direction with zero confidence moves nothing.
    """

    offsets: np.ndarray  # (M, 2, 3, 3, 2) float16, working pixels
    confidence: np.ndarray  # (M, 2) float16, 0 to 1

    @classmethod
    def zeros(cls, count: int) -> "Flows":
        return cls(np.zeros((count, 2, 3, 3, 2), np.float16), np.zeros((count, 2), np.float16))

    @classmethod
    def join(cls, parts: Sequence["Flows"]) -> "Flows":
        return cls(np.concatenate([p.offsets for p in parts]), np.concatenate([p.confidence for p in parts]))

    def cleaned(self) -> "Flows":
        """A float16 copy in which whatever is not finite has no offset and no confidence."""
        with np.errstate(over="ignore"):
            offsets, confidence = self.offsets.astype(np.float16), self.confidence.astype(np.float16)
        broken = ~(np.isfinite(offsets).all(axis=(2, 3, 4)) & np.isfinite(confidence))
        offsets[broken], confidence[broken] = 0, 0
        return Flows(offsets, confidence)

    def __len__(self) -> int:
        return len(self.confidence)

    @property
    def aligned(self) -> np.ndarray:
        """(M,) bool: the matches with any confidence."""
        return (self.confidence[:, 0] > 0) | (self.confidence[:, 1] > 0)
