"""GPS positions as weak priors in an adjustment.

Seen from above, a flat survey fits its photos just as well when it is bent into a dome and its lens is given
the distortion to match. The positions say which it is. It also fits as well from another height with another
focal length, which only EXIF can settle.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model
from mvref.photogrammetry.adjustment.adjust import adjust, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import free_poses, keep_world
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.adjustment.problem import PositionPrior, Problem
from mvref.photogrammetry.adjustment.triangulation import refit_points
from mvref.photogrammetry.geometry.crs import east_north_up
from mvref.photogrammetry.geometry.survey import GPS_MISS, fit_positions
from mvref.photogrammetry.refine.intrinsics import Calibration
from mvref.threads import Threads

_LEAST_PHOTOS = 10
_LEAST_SPREAD = 5  # times the positions' miss
_LEAST_DEVIATION = 0.05  # metres, as with RTK
_OBSERVATIONS = 300  # for each image
# The errors of keypoints go together, so the photos know less than their number suggests.
_NOISE = 3.0  # times their median residual
_FREE_ANGLE = np.radians(20)

log = logging.getLogger(__name__)


def unbent(
    model: pycolmap.Reconstruction,
    places: Mapping[str, np.ndarray],
    focal_lengths: Mapping[str, float],
    threads: Threads,
) -> pycolmap.Reconstruction:
    """A mapper's model in its own world, adjusted with the photos' latitudes, longitudes and heights.

    It is returned as it is if those are too few, or too close together for their errors.
    """
    given = GivenModel(model)
    cameras, tracks = given.cameras, given.tracks()
    images = np.flatnonzero([name in places and np.isfinite(places[name]).all() for name in given.names])
    stated = np.array([places[given.names[image]] for image in images])
    if len(images) < _LEAST_PHOTOS or not len(tracks) or np.ptp(stated[:, 2]) == 0:
        return model
    measured = east_north_up(stated, stated[0])
    lenses = list(cameras.lenses)
    for name, number in zip(given.names, cameras.lens_of, strict=True):
        if name in focal_lengths:
            lenses[number] = lenses[number].zoomed(focal_lengths[name] / lenses[number].focal_length)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        adjusted = with_positions(cameras, tracks.without_repeats(), images, measured, lenses, threads)
        if adjusted is cameras:
            return model
        tracks = refit_points(adjusted, tracks, 1.0)
        records, errors = given.with_cameras(adjusted, np.ones(len(cameras), bool)), tracks.errors(adjusted)
    given.move_points(records, tracks, errors, np.isfinite(errors))
    return build_model(records)


def with_positions(
    cameras: CameraSet,
    tracks: Tracks,
    images: np.ndarray,
    measured: np.ndarray,
    lenses: Sequence[Camera],
    threads: Threads,
) -> CameraSet:
    """`measured` (N, 3) are those of `images`, in metres. Their error is taken to be what misfit remains.

    `lenses` are the priors of the cameras' own.
    """
    anchors, tracks = cameras, tracks.thinned(_OBSERVATIONS, len(cameras))
    noise = _NOISE * np.median(residual_lengths(cameras, tracks)) + 1e-6
    tracks = replace(tracks, whitening=tracks.whitening / noise)
    free = Calibration(tuple(lenses), cameras.lens_of, frozenset({"focal", "radial"}), mode="focal").problem(
        tracks, 2 / _NOISE
    )
    for _ in range(2):  # the second time, the bend no longer counts as their error
        world, sound = fit_positions(cameras.centres[images], measured, GPS_MISS)
        misses = (world.move(cameras.centres[images]) - measured)[sound]
        deviation = max(float(np.sqrt(np.mean(misses**2, axis=0).max())), _LEAST_DEVIATION)
        if not (np.linalg.norm(measured[sound].std(axis=0)) > _LEAST_SPREAD * deviation and world.scale > 0):
            return anchors
        log.debug("The GPS positions of %d photos miss their cameras by %.2f m", sound.sum(), deviation)
        centres = (measured[sound] - world.translation) @ world.rotation / world.scale
        prior = PositionPrior(cameras.frame_of[images[sound]], centres, deviation / world.scale)
        problem = free_poses(anchors, cameras, tracks, _FREE_ANGLE) + free + Problem(priors=(prior,))
        cameras, tracks, _ = adjust(cameras, tracks, problem, 1.0, threads, 8, 1e-4)
    return keep_world(cameras, tracks, anchors)[0]
