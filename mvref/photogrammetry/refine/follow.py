"""Moving the cameras that were not refined along with their neighbours, so that they still fit them."""

import numpy as np

from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.triangulation import refit_points, scene_depth
from mvref.threads import ONE_THREAD

_NEIGHBOURS = 4
_OBSERVATIONS = 200  # for each image
_ENOUGH_POINTS, _MOST_POINTS = 30, 500


def follow_neighbours(given: CameraSet, new: CameraSet, tracks: Tracks, frames: np.ndarray) -> CameraSet:
    """`new`, in which each of the `frames` (F,) sees the refined scene as it saw the given one.

    The `tracks` fit the new cameras, and give the scene's points under both sets. A frame that sees none of
    them keeps its pose.
    """
    if not frames.any() or not len(tracks := tracks.thinned(_OBSERVATIONS, len(given))):
        return new
    before, parts = refit_points(given, tracks, 2.0).points, []
    points_of = {image: tracks.point_of[rows] for image, rows in rows_by_label(tracks.image_of)}
    seeing, poses = np.array([*points_of]), np.hstack([given.centres / scene_depth(new, tracks), given.axes])
    for image in np.flatnonzero(frames[given.frame_of]):
        nearest = seeing[np.argsort(np.linalg.norm(poses[seeing] - poses[image], axis=1))[:_NEIGHBOURS]]
        for points in (np.unique(np.concatenate([points_of[n] for n in nearest])), np.arange(len(tracks))):
            pixels = given[image].project(before[points := points[:: len(points) // _MOST_POINTS + 1]])
            if (count := (shown := given.lens(image).shows(pixels)).sum()) >= _ENOUGH_POINTS:
                seen = tracks.points[points[shown]], np.arange(count), np.full(count, image), pixels[shown]
                parts.append(Tracks.of(*seen, np.ones(count)))
                break
    problem, moved = free_poses(new, new, seen_by_frames := Tracks.join(parts), least=0.3), new
    for _ in range(2 if parts else 0):
        scale = 2 * float(np.clip(np.median(seen_by_frames.errors(moved)), 1e-3, 1e3))
        moved = adjust(moved, seen_by_frames, problem, scale, ONE_THREAD, hold_points=True).cameras
    return moved
