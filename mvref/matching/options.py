"""The settings of the choice of pairs, apart from it so that `--help` imports nothing heavy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PairSettings:
    neighbours: int = 8  # by retrieval, for a photo
    loop_neighbours: int = 2  # and for a frame of a sequence
    second_chances: int = 24  # further pairs for a photo that is weakly matched
    follow_inliers: int = 150  # from which the photo twice as far along a sequence is worth matching
