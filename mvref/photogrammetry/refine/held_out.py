"""Judging cameras by tracks that had no part in making them."""

from typing import NamedTuple

import numpy as np

from mvref.photogrammetry.adjustment.adjust import track_costs
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.triangulation import refit_points

_HELD_OUT_EVERY = 8  # tracks
_LEAST_TRACKS = 12
_LEAST_STANDARD_ERRORS = 2.5


class Verdict(NamedTuple):
    tracks: Tracks  # with their points fitted to the cameras
    costs: np.ndarray  # (P,)

    def beats(self, other: "Verdict", margin: float) -> bool:
        """Whether the cost is lower by the share `margin`, and by more than chance would make it."""
        gains = other.costs - self.costs
        if len(gains) < _LEAST_TRACKS:
            return False
        chance = _LEAST_STANDARD_ERRORS * gains.std() * np.sqrt(len(gains))
        return bool(gains.sum() > max(margin * other.costs.sum(), chance))


def hold_out(tracks: Tracks) -> tuple[Tracks, Tracks]:
    """Those to adjust with, and those to judge by."""
    held = np.arange(len(tracks)) % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1
    return tracks.select_points(~held), tracks.select_points(held)


def judge(cameras: CameraSet, held_out: Tracks, scale: float) -> Verdict:
    tracks = refit_points(cameras, held_out, scale)
    return Verdict(tracks, track_costs(cameras, tracks, scale))
