"""Scoring cameras by tracks that had no part in making them."""

from typing import NamedTuple

import numpy as np

from mvref.photogrammetry.adjustment.adjust import track_costs
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.triangulation import refit_points

_HELD_OUT_EVERY = 8  # tracks
_LEAST_TRACKS = 12
_LEAST_STANDARD_ERRORS = 2.5


class Score(NamedTuple):
    costs: np.ndarray  # (P,)

    def beats(self, other: "Score", margin: float) -> bool:
        """Whether the cost is lower by the share `margin`, and by more than chance would make it."""
        gains = other.costs - self.costs
        if len(gains) < _LEAST_TRACKS:
            return False
        chance = _LEAST_STANDARD_ERRORS * gains.std() * np.sqrt(len(gains))
        return bool(gains.sum() > max(margin * other.costs.sum(), chance))


def hold_out(tracks: Tracks) -> tuple[Tracks, Tracks]:
    """The tracks to adjust with, and those to score by."""
    held = np.arange(len(tracks)) % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1
    return tracks.select_points(~held), tracks.select_points(held)


def score(cameras: CameraSet, held_out: Tracks, scale: float, priors: float = 0.0) -> Score:
    """The costs of the held-out tracks. `priors` is a cost that each of their observations adds."""
    tracks = refit_points(cameras, held_out, scale)
    return Score(track_costs(cameras, tracks, scale) + priors * tracks.lengths)
