"""Keeping refined cameras in the world of the given ones, and near them where the photos say little."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.problem import Poses, Problem, diagonal, rotation_vectors
from mvref.photogrammetry.adjustment.triangulation import scene_depth

_TIGHTEST_PRIOR = np.radians(0.1)
_SCALE_DEVIATION = 1e-4


def frame_rotation_angles(cameras: CameraSet, other: CameraSet) -> np.ndarray:
    """(F,) the angles between the frames' rotations, in radians."""
    return np.linalg.norm(rotation_vectors(cameras.frame_rotations, other.frame_rotations), axis=1)


def frame_movements(cameras: CameraSet, anchors: CameraSet, depth: float) -> np.ndarray:
    """(F,) in radians: the rotation or, if more, the angle under which a scene at `depth` sees the step."""
    steps = np.linalg.norm(cameras.frame_centres - anchors.frame_centres, axis=1) / depth
    return np.maximum(frame_rotation_angles(cameras, anchors), steps)


def free_poses(
    anchors: CameraSet, cameras: CameraSet, tracks: Tracks, least: float = 0.0, noise: float = 1.0
) -> Problem:
    """Hold cameras to the `anchors` as loosely as those have proved wrong, or by the angle `least`.

    `noise` is the size of the whitened residuals. Frames that see nothing stay put.
    """
    seeing = np.bincount(cameras.frame_of[tracks.image_of], minlength=len(cameras.frame_centres)) > 0
    depth = scene_depth(cameras, tracks)
    moved = frame_movements(cameras, anchors, depth)[seeing]
    angle = max(_TIGHTEST_PRIOR, least, 2 * float(np.median(moved)) if len(moved) else 0.0)
    weights = noise / angle * seeing[:, None] / np.repeat([1, depth], 3)
    return Problem((Poses(),), (Poses.prior(anchors, diagonal(weights.ravel())),))


def held_scale(cameras: CameraSet, tracks: Tracks) -> Problem:
    """Hold a long baseline: priors on lengths would be satisfied by a shrinking world."""
    counts = np.bincount(cameras.frame_of, tracks.observations_by_image(len(cameras)))
    parts, first = connected_parts(cameras, tracks), counts.argmax()
    baselines = cameras.frame_centres - cameras.frame_centres[first]
    squares = np.square(baselines).sum(axis=1) * ((parts == parts[first]) & (counts >= counts.max() / 4))
    weights, second = np.zeros((len(counts), 6)), squares.argmax()
    direction = baselines[second] / (_SCALE_DEVIATION * squares[second] or np.inf)
    weights[[first, second], 3:] = -direction, direction
    return Problem(priors=(Poses.prior(cameras, sparse.csr_array(weights.reshape(1, -1))),))


def connected_parts(cameras: CameraSet, tracks: Tracks) -> np.ndarray:
    """(F,) a label that the frames joined by tracks share."""
    frames, count = cameras.frame_of[tracks.image_of], len(cameras.frame_centres)
    links = sparse.coo_array(
        (np.ones(len(frames)), (frames, frames[tracks.starts[tracks.point_of]])), (count, count)
    )
    return connected_components(links, directed=False)[1]


def keep_world(cameras: CameraSet, tracks: Tracks, anchors: CameraSet) -> tuple[CameraSet, Tracks]:
    """Move each connected part by the similarity that lays its cameras on their anchors."""
    if not len(tracks):
        return cameras, tracks
    parts, firsts = connected_parts(cameras, tracks), cameras.frame_of[tracks.image_of[tracks.starts[:-1]]]
    rotations, centres, points = map(np.copy, (cameras.frame_rotations, cameras.frame_centres, tracks.points))
    has_baseline = np.bincount(cameras.frame_of, np.abs(cameras.cam_from_rig[:, :, 3]).sum(axis=1)) > 0
    whole = np.median(np.square(cameras.frame_centres - np.median(cameras.frame_centres, axis=0)).sum(axis=1))
    scales = np.ones(len(centres))
    for part, rows in rows_by_label(parts[firsts]):
        frames = parts == part
        scale, rotation, offset = _similarity(
            cameras, anchors, frames, whole, rigid=has_baseline[frames].any()
        )
        rotations[frames], scales[frames] = rotations[frames] @ rotation.T, scale
        centres[frames] = scale * centres[frames] @ rotation.T + offset
        points[rows] = scale * points[rows] @ rotation.T + offset
    shutter = cameras.shutter and cameras.shutter.scaled(scales[cameras.frame_of])
    cameras = replace(cameras, frame_rotations=rotations, frame_centres=centres, shutter=shutter)
    return cameras, replace(tracks, points=points)


def _similarity(
    cameras: CameraSet, anchors: CameraSet, frames: np.ndarray, whole: float, rigid: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The similarity onto the anchors, fitted to centres and, since those may lie on a line, to axes.

    Cameras that were far off count less. The nearer together the centres are, beside the `whole` model's
    squared spread, the more the axes count.
    """
    source, target = cameras.frame_centres[frames], anchors.frame_centres[frames]
    axes = anchors.frame_rotations[frames].transpose(0, 2, 1) @ cameras.frame_rotations[frames]
    # A start from medians: least squares would follow a single camera that is far enough off.
    rotation = axes[np.linalg.norm(axes - np.median(axes, axis=0), axis=(1, 2)).argmin()]
    here, there = (np.linalg.norm(c - np.median(c, axis=0), axis=1) + 1e-12 for c in (source, target))
    scale = 1.0 if rigid else float(np.median(there / here))
    offset = np.median(target - scale * source @ rotation.T, axis=0)
    for _ in range(3):
        misfits = np.linalg.norm(scale * source @ rotation.T + offset - target, axis=1)
        weights = 1 / (1 + (misfits / (5 * np.median(misfits) + 1e-12)) ** 4)
        weights /= weights.sum()
        here, there = source - weights @ source, target - weights @ target
        spread = weights @ np.square(here).sum(axis=1) + 1e-12
        moments = (weights * there.T) @ here
        left, _, right = np.linalg.svd(moments / max(spread, whole) + 0.1 * np.tensordot(weights, axes, 1))
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        scale = float(np.sqrt((weights @ np.square(there).sum(axis=1) + 1e-12) / spread))
        scale = 1.0 if rigid else scale
        offset = weights @ (target - scale * source @ rotation.T)
    return scale, rotation, offset
