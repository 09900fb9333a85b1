"""What a refinement returns."""

from dataclasses import dataclass, field

import numpy as np

from mvref.graph import MatchGraph


@dataclass(frozen=True)
class Details:
    """The inner state of a refinement, for reports and benchmarks. Not a stable interface."""

    graph: MatchGraph
    aligned: np.ndarray  # (M,) bool, for each edge of the graph
    tracks: np.ndarray  # (N,) a track label for each node
    shifts: np.ndarray  # (N, 2) for each node, in pixels of the original image
    seconds: dict[str, float]  # by stage


@dataclass(frozen=True)
class Result:
    keypoints: dict[str, np.ndarray]  # {name: (N, 2)}, in the input's order
    moved: int  # keypoints
    median_shift: float  # of the moved keypoints, in pixels of the original image
    matches: int  # distinct, usable ones
    matches_left_alone: int  # those that could not be aligned with confidence
    seconds: float
    _details: Details = field(repr=False)

    def summary(self) -> str:
        if not self.matches:
            return "There are no matches, so there was nothing to refine."
        total = sum(map(len, self.keypoints.values()))
        return (
            f"Moved {self.moved:,} of {total:,} keypoints by a median of {self.median_shift:.2f} px "
            f"in {self.seconds:.1f} s. Left {self.matches_left_alone:,} of {self.matches:,} matches alone."
        )
