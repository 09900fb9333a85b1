"""Moving the cameras that were not refined along with their neighbours, so that they still fit them."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import PosedCamera
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.triangulation import refit_points, scene_depth

_NEIGHBOURS = 4
_OBSERVATIONS = 200  # for each image
_ENOUGH_POINTS, _MOST_POINTS = 30, 500
_STIFFNESS = 1e-6  # keeps a pose as given in the directions that its points leave open


def follow_neighbours(given: CameraSet, new: CameraSet, tracks: Tracks, frames: np.ndarray) -> CameraSet:
    """`new`, in which each of the `frames` (F,) sees the refined scene as it saw the given one.

    The `tracks` fit the new cameras, and give the scene's points under both sets. A frame that sees none of
    them keeps its pose.
    """
    if not frames.any() or not len(tracks := tracks.thinned(_OBSERVATIONS, len(given))):
        return new
    before, depth = refit_points(given, tracks, 2.0).points, scene_depth(new, tracks)
    points_of = {image: tracks.point_of[rows] for image, rows in rows_by_label(tracks.image_of)}
    seeing = np.array(list(points_of))
    poses = np.hstack([given.centres / depth, given.rotations[:, 2]])
    rotations, centres = new.frame_rotations.copy(), new.frame_centres.copy()
    for frame, image in enumerate(np.unique(given.frame_of, return_index=True)[1].tolist()):
        if not frames[frame]:
            continue
        nearest = seeing[np.argsort(np.linalg.norm(poses[seeing] - poses[image], axis=1))[:_NEIGHBOURS]]
        for points in (np.unique(np.concatenate([points_of[n] for n in nearest])), np.arange(len(tracks))):
            points = points[:: len(points) // _MOST_POINTS + 1]
            pixels = given[image].project(before[points])
            if (shown := given.lens(image).shows(pixels)).sum() >= _ENOUGH_POINTS:
                pose = _resected(new[image], tracks.points[points[shown]], pixels[shown], depth)
                mount = given.cam_from_rig[image]
                rotations[frame] = mount[:, :3].T @ pose[:, :3]
                centres[frame] = pose[:, :3].T @ (mount[:, 3] - pose[:, 3])
                break
    return replace(new, frame_rotations=rotations, frame_centres=centres)


def _resected(view: PosedCamera, points: np.ndarray, pixels: np.ndarray, depth: float) -> np.ndarray:
    """The pose (3, 4) near the view's in which it shows the points at the pixels, by Gauss-Newton."""
    pose = view.cam_from_world
    for _ in range(6):
        local = points @ pose[:, :3].T + pose[:, 3]
        projected, by_point = view.camera.project_with_jacobian(local)
        residuals = np.nan_to_num(pixels - projected)
        jacobian = np.nan_to_num(np.dstack([np.cross(local[:, None], by_point), depth * by_point]))
        squares = np.square(residuals).sum(axis=1)
        weighted = jacobian / (1 + squares / (4 * np.median(squares) + 1e-12))[:, None, None]
        normal = np.einsum("nia,nib->ab", weighted, jacobian)
        damping = (_STIFFNESS * np.trace(normal) + 1e-12) * np.eye(6)
        step = np.linalg.solve(normal + damping, np.einsum("nia,ni->a", weighted, residuals))
        pose = Rotation.from_rotvec(step[:3]).as_matrix() @ pose
        pose[:, 3] += depth * step[3:]
    return pose
