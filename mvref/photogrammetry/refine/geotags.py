"""GPS positions as a prior on the cameras' centres.

Seen from above, a flat survey fits its photos just as well when it is bent into a dome and its camera is
given the distortion to match. The positions say which it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.problem import Poses, Problem, diagonal
from mvref.photogrammetry.geometry.crs import east_north_up
from mvref.photogrammetry.geometry.survey import GPS_ERROR, fit_positions

_LEAST_PHOTOS = 10
_LEAST_SPREAD = 5  # times the positions' error
_LEAST_DEVIATION = 0.05  # metres, as with RTK
_INDEPENDENT = 15  # observations that those of a photo are worth, since their errors go together


class Geotags(NamedTuple):
    """The measured centres in the cameras' world, so that they act on its shape alone."""

    means: CameraSet
    frames: np.ndarray  # (F,) the mask of those with a sound position
    metre: float

    @classmethod
    def of(cls, cameras: CameraSet, places: np.ndarray) -> Self | None:
        """From latitudes, longitudes and heights (I, 3) or NaN; None if too few or too close together."""
        images = np.flatnonzero(np.isfinite(places).all(axis=1))
        if len(images) < _LEAST_PHOTOS or np.ptp(places[images, 2]) == 0:
            return None
        measured = east_north_up(places[images], places[images[0]])
        world, sound = fit_positions(cameras.centres[images], measured, GPS_ERROR)
        frames, centres = cameras.frame_of[images[sound]], cameras.frame_centres.copy()
        centres[frames] = (measured[sound] - world.translation) @ world.rotation / world.scale
        found = cls(
            replace(cameras, frame_centres=centres), np.isin(range(len(centres)), frames), 1 / world.scale
        )
        spread = np.linalg.norm(cameras.frame_centres[frames].std(axis=0))
        return found if world.scale > 0 and spread > _LEAST_SPREAD * found.deviation(cameras) else None

    def deviation(self, cameras: CameraSet) -> float:
        """The positions' error, which is taken to be what misfit remains."""
        residuals = (cameras.frame_centres - self.means.frame_centres)[self.frames]
        return max(float(np.sqrt(np.mean(residuals**2, axis=0).max())), _LEAST_DEVIATION * self.metre)

    def prior(self, cameras: CameraSet, tracks: Tracks, scale: float) -> Problem:
        counts = np.bincount(cameras.frame_of, tracks.observations_by_image(len(cameras))) * self.frames
        weights = np.sqrt(counts / _INDEPENDENT) * scale / 2 / self.deviation(cameras)
        return Problem(
            priors=(Poses.prior(self.means, diagonal(np.outer(weights, [0, 0, 0, 1, 1, 1]).ravel())),)
        )


def unbent(model: Any, *_: object) -> Any:
    """Going: `refine_cameras` takes GPS itself."""
    return model
