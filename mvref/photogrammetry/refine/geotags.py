"""What the photos' tags say of their cameras, as priors: GPS positions, focal lengths and altitudes.

Seen from above, a flat survey fits its photos just as well when it is bent into a dome and its camera is
given the distortion to match. The positions say which it is. It also fits as well from another height with
another focal length, which only EXIF or a barometer can settle.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.problem import Poses, Problem, diagonal
from mvref.photogrammetry.geometry.crs import east_north_up
from mvref.photogrammetry.geometry.survey import GPS_ERROR, fit_positions

_LEAST_PHOTOS = 10
_LEAST_SPREAD = 5  # times the positions' error
_LEAST_DEVIATION = 0.05  # metres, as with RTK
_INDEPENDENT = 15  # observations that those of a photo are worth, since their errors go together
_EXIF_ERROR = 1.05  # the factor to which tags tell a focal length
_EXIF_RANGE = 1.5  # a focal length further from the model's is that of a cropped photo, or is wrong


class Geotags:
    """By image number: latitudes, longitudes and heights, focal lengths in pixels, and altitudes in metres.

    The positions are taken into the `given` cameras' world, so that they act on its shape alone.
    """

    def __init__(
        self,
        given: CameraSet,
        places: Mapping[int, np.ndarray],
        focal_lengths: Mapping[int, float] | None = None,
        altitudes: np.ndarray | None = None,
    ) -> None:
        self._given, self._focal_lengths, self._altitudes = given, focal_lengths or {}, altitudes
        self._frames, self._metre = np.zeros(len(given.frame_centres), bool), 0.0  # no positions serve
        images = np.array([image for image, place in places.items() if np.isfinite(place).all()])
        if len(images) < _LEAST_PHOTOS or np.ptp((known := np.array([places[i] for i in images]))[:, 2]) == 0:
            return
        measured = east_north_up(known, known[0])
        world, sound = fit_positions(given.centres[images], measured, GPS_ERROR)
        frames, centres = given.frame_of[images[sound]], given.frame_centres.copy()
        centres[frames] = (measured[sound] - world.translation) @ world.rotation / world.scale
        self._frames[frames], self._metre = True, 1 / world.scale
        self._means = replace(given, frame_centres=centres)
        spread = np.linalg.norm(given.frame_centres[frames].std(axis=0))
        self._frames &= world.scale > 0 and spread > _LEAST_SPREAD * self.deviation(given)

    def deviation(self, cameras: CameraSet) -> float:
        """The positions' error, which is taken to be what misfit remains; 0 if none serve."""
        if not self._frames.any():
            return 0.0
        residuals = (cameras.frame_centres - self._means.frame_centres)[self._frames]
        return max(float(np.sqrt(np.mean(residuals**2, axis=0).max())), _LEAST_DEVIATION * self._metre)

    def prior(self, cameras: CameraSet, tracks: Tracks, scale: float) -> Problem:
        """The prior on the cameras' centres, for adjusting these tracks under a loss of this `scale`."""
        if not (deviation := self.deviation(cameras)):
            return Problem()
        counts = np.bincount(cameras.frame_of, tracks.observations_by_image(len(cameras))) * self._frames
        weights = np.outer(np.sqrt(counts / _INDEPENDENT) * scale / 2 / deviation, [0, 0, 0, 1, 1, 1])
        return Problem(priors=(Poses.prior(self._means, diagonal(weights.ravel())),))

    def intrinsics(self, cameras: CameraSet, tracks: Tracks) -> CameraSet:
        """The given cameras, with the focal lengths that they should have if the photos leave those open.

        Each is brought within EXIF's error of EXIF's. A drone's altitude over the `tracks` gives a third
        estimate. Any can be far off, as that one is over sloping ground, so then their median stands in.
        """
        means, zooms = list(self._given.intrinsics), []
        if self._altitudes is not None and (self._altitudes > 0).all() and self._frames.any():
            depths = tracks.local_points(cameras)[:, 2] / self._metre
            zooms = [np.median(self._altitudes[tracks.image_of] / depths)]
        for image, stated in self._focal_lengths.items():
            focal = (camera := self._given.camera(image)).focal_length
            others = [focal, zooms[0] * cameras.camera(image).focal_length] if zooms else []
            if 1 / _EXIF_RANGE < stated / focal < _EXIF_RANGE:
                zoom = np.median([stated, *others]) / focal
                factor = np.clip(1, zoom / _EXIF_ERROR, zoom * _EXIF_ERROR)
                means[self._given.camera_of[image]] = camera.zoomed(factor)
        return replace(self._given, intrinsics=tuple(means))


def altitude(photo: Any) -> float:
    """Metres above the take-off by the barometer, from DJI's XMP in the file `photo`; or 0."""
    with suppress(Exception), Image.open(photo) as opened:  # it is no file, or has no XMP
        return float(re.findall(rb'RelativeAltitude(?:="|>)([+-]?[\d.]+)', opened.info["xmp"])[0])
    return 0.0
