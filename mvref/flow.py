"""Flow fields: what an aligner makes and the solver reads."""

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

    def __len__(self) -> int:
        return len(self.confidence)
