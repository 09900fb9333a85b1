"""How far cameras may be from the truth, and which of them the observations hold rigidly together.

The reduced camera system H answers both. Its Gauss-Newton step is the error that the observations can
measure, and its inverse is the covariance of what they cannot. H is never inverted: solving it for the
gradients of random residuals draws samples from that covariance (Papandreou and Yuille, NeurIPS 2010).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mvref.photogrammetry.adjustment.adjust import ReducedSystem, eliminate, linearise, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.factorisation import factorised
from mvref.photogrammetry.adjustment.motion import Motions
from mvref.photogrammetry.adjustment.problem import Poses, Projections
from mvref.photogrammetry.adjustment.triangulation import parallax_angles
from mvref.threads import ONE_THREAD

_BATCHES, _BATCH = 4, 8  # of samples; 32 settle a sigma to about a tenth
_LOSS_SCALE = 3.0  # standard deviations, or median residuals if those are larger
_DAMPINGS = 0, 1e-16, 1e-14, 1e-11, 1e-8  # the next is tried if rounding defeats one
_POINT_DAMPING, _LEAST_PARALLAX = 1e-10, 1e-3  # radians
_LEAST_NOISE = 0.5  # of the stated one; a few observations are fitted more closely than they are right
# Observations err together, so a step of up to `_CHANCE` plain standard deviations is no sign of an error.
_CHANCE = 4.0
_CLEAR_GAIN = 0.7  # the cost that a step removes to be believed, over the cost that it leaves
_SMALL_STEP = np.array([[np.radians(0.1)], [0.004], [0.008]])  # as errors; so much is believed in any case
_LOCAL_GAIN = 7.0  # times that, for one frame's cost to do
_CALIBRATION = 0.6  # real errors of refined cameras, in plain standard deviations
_MOTION = 1e-3  # radians or world units in one readout: how well a rolling shutter's motions are known
_RIGID = 0.01, 0.05  # the error and the uncertainty of a link between two frames, in depths
_LEVER = 3.0  # depths that a radian counts as
_LEAST_SPREAD = 0.03  # of the depth, for cameras that stand in one place
_SOUND_DEPTH = 0.02  # the relative uncertainty of a point's depth, from which it says little of the scale


class Uncertainty(NamedTuple):
    """Errors are (3, I): of rotations in radians, and of positions and focal lengths as shares.

    The world's origin, axes and scale are fitted to the largest part, and positions are shares of its spread.
    """

    measured: np.ndarray  # by which the observations would move the cameras, beyond chance
    unresolved: np.ndarray  # standard deviations of what the observations leave open
    parts: list[np.ndarray]  # the images that are rigidly tied; the largest set first


class _Intrinsics:
    """For each camera, the relative change of its focal length, and more of it towards the corners.

    Both act on pixels, so they serve every camera model. The second is what bends a survey into a dome.
    """

    def size(self, cameras: CameraSet) -> int:
        return 2 * len(cameras.intrinsics)

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return 2 * cameras.camera_of[:, None] + np.arange(2)

    def jacobian(self, at: Projections) -> np.ndarray:
        numbers, intrinsics = at.cameras.camera_of[at.image_of], at.cameras.intrinsics
        halves = np.array([camera.size for camera in intrinsics])[numbers] / 2
        is_free = np.array([not camera.is_spherical for camera in intrinsics])[numbers]
        offsets = np.nan_to_num(at.pixels - halves) * is_free[:, None]
        squares = np.square(offsets).sum(axis=1) / np.square(halves).sum(axis=1)
        return at.by_pixel @ np.dstack([offsets, offsets * squares[:, None]])


def estimate_uncertainty(cameras: CameraSet, tracks: Tracks, calibrated: bool = False) -> Uncertainty:
    """From tracks whose points fit the cameras. With `calibrated`, the intrinsics are taken as known."""
    unknown = Uncertainty(nans := np.full((3, len(cameras)), np.nan), nans, [])
    if not len(tracks):
        return unknown
    frames = len(cameras.frame_centres)
    blocks: Any = Poses(), _Intrinsics(), *[Motions()] * (cameras.shutter is not None)  # never stepped
    system = ReducedSystem(cameras, tracks, blocks, ONE_THREAD)
    loss_scale = _LOSS_SCALE * max(float(np.median(residual_lengths(cameras, tracks))), 1)
    linear = linearise(cameras, tracks, loss_scale, blocks)
    # Any damping would hold the scale of a long path. But without it, points of no parallax are singular.
    eliminated, damped = eliminate(tracks, linear, 0.0), eliminate(tracks, linear, _POINT_DAMPING)
    flat = parallax_angles(cameras, tracks) < _LEAST_PARALLAX
    for exact, stable, rows in zip(eliminated, damped, (flat, flat, flat[tracks.point_of]), strict=True):
        exact[rows] = stable[rows]
    hessian, gradient = system.of_observations(linear, eliminated)
    by_camera = _rows(linear.by_image, system.columns[tracks.image_of], len(gradient))
    by_point = _rows(eliminated.couplings, 3 * tracks.point_of[:, None] + np.arange(3), 3 * len(tracks))

    def beyond_points(residuals: np.ndarray) -> np.ndarray:
        return residuals - by_point @ (by_point.T @ residuals)

    # The prior stands in for the gauge and for what nothing observes. Even all of it hardly holds the scale.
    depths, rng = _frame_depths(cameras, tracks), np.random.default_rng(0)
    extents = (cameras.frame_centres - np.median(cameras.frame_centres, axis=0)) / depths[:, None]
    prior = np.ones(len(gradient))
    prior[: 6 * frames].reshape(-1, 6)[:, 3:] = 1 / (max(np.linalg.norm(extents), 1) * depths[:, None])
    intrinsics = slice(6 * frames, 6 * frames + 2 * len(cameras.intrinsics))
    prior[intrinsics.stop :] = 1 / _MOTION
    batches = (rng.standard_normal((by_camera.shape[0], _BATCH), np.float32) for _ in range(_BATCHES))
    noise = np.hstack([by_camera.T @ beyond_points(batch) for batch in batches])
    draws = rng.standard_normal(noise.shape)

    def solved(is_held: bool) -> tuple[np.ndarray, np.ndarray]:
        """The step and after it the samples; and the squared residuals that the step leaves."""
        prior[intrinsics] = 1e9 if is_held else 1
        for share in _DAMPINGS:
            damping = prior**2 + share * np.abs(hessian.diagonal())
            # The parts are found with held intrinsics. There, what only the damping holds has to move too.
            pushes = draws * (damping / prior if is_held else prior)[:, None]
            if (steps := factorised(hessian, damping)(np.c_[-gradient, noise + pushes])).any():
                break
        left = beyond_points(linear.residuals.ravel() + by_camera @ steps[:, 0]) ** 2
        freedoms = max(len(left) - 3 * len(tracks) - 6 * len(np.unique(tracks.image_of)), 1)
        steps[:, 1:] *= max(np.sqrt(left.sum() / freedoms), _LEAST_NOISE)
        return steps, left

    # A focal length that is left open moves all cameras alike, and must not split them.
    free, held = solved(is_held=False), solved(is_held=True)
    if not (free[0].any() and held[0].any()):  # no factorisation succeeded
        return unknown
    scales = _scale_changes(cameras, tracks, eliminated.factors, by_point.T @ by_camera, held[0])
    parts = _parts(cameras, tracks, held[0], scales, depths)
    steps, left = held if calibrated else free
    errors = _aligned(cameras, steps, parts[0] if parts else tracks.image_of, depths)
    errors[:, ~np.isin(cameras.frame_of, cameras.frame_of[tracks.image_of])] = np.nan
    errors[2, np.array([camera.is_spherical for camera in cameras.intrinsics])[cameras.camera_of]] = 0
    variances = errors[:, :, 1:].mean(axis=2)
    by_chance = np.minimum(_CHANCE**2 * variances / (errors[:, :, 0] + 1e-300), 1)
    # What no camera model fits also pushes the cameras, and far along a flat valley, but gains little.
    frame_of = cameras.frame_of[tracks.image_of].repeat(2)
    before, after = (np.bincount(frame_of, costs, frames) for costs in (linear.residuals.ravel() ** 2, left))
    gains = np.fmax(before.sum() / after.sum() - 1, (before / (after + 1e-300) - 1) / _LOCAL_GAIN)
    belief = np.clip(gains / _CLEAR_GAIN, 0, 1)[cameras.frame_of] ** 2
    measured = np.sqrt(errors[:, :, 0] * (1 - by_chance**2))
    measured = np.maximum(belief * measured, np.minimum(measured, _SMALL_STEP))
    return Uncertainty(measured, _CALIBRATION * np.sqrt(variances), parts)


def rigid_parts(cameras: CameraSet, tracks: Tracks) -> list[np.ndarray]:
    """The sets of images that the tracks tie rigidly, the largest first."""
    return estimate_uncertainty(cameras, tracks).parts


def _rows(blocks: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix whose rows are those of `blocks` (N, R, K), in the `columns` (N, K)."""
    count, size = blocks.shape[0] * blocks.shape[1], blocks.shape[2]
    indices = np.repeat(columns, blocks.shape[1], axis=0).ravel()
    return sparse.csr_array((blocks.ravel(), indices, size * np.arange(count + 1)), (count, width))


def _frame_depths(cameras: CameraSet, tracks: Tracks) -> np.ndarray:
    """(F,) the median distance to the points that each frame sees."""
    distances = np.linalg.norm(tracks.local_points(cameras), axis=1)
    depths = np.full(len(cameras.frame_centres), np.median(distances))
    for frame, rows in rows_by_label(cameras.frame_of[tracks.image_of]):
        depths[frame] = np.median(distances[rows])
    return depths


def _motions(cameras: CameraSet, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(F, K, 3) each: the frames' rotation vectors and translations in the world, for steps (n, K)."""
    poses = steps[: 6 * len(cameras.frame_centres)].reshape(-1, 6, steps.shape[1]).swapaxes(1, 2)
    return -poses[:, :, :3] @ cameras.frame_rotations, poses[:, :, 3:]


def _scale_changes(
    cameras: CameraSet, tracks: Tracks, factors: np.ndarray, coupling: sparse.sparray, steps: np.ndarray
) -> np.ndarray:
    """(F, K) the relative change in the distances from each frame to its points, which follow the steps.

    A point of two views has no say beside those of more, since it follows either camera for nothing.
    """
    frames, count = cameras.frame_of[tracks.image_of], len(cameras.frame_centres)
    offsets = tracks.points[tracks.point_of] - cameras.frame_centres[frames]
    slopes = offsets / np.square(offsets).sum(axis=1, keepdims=True)
    whitened = np.linalg.inv(np.tril(factors))[tracks.point_of] @ slopes[:, :, None]
    weights = 1 / (1 + np.square(whitened).sum(axis=(1, 2)) / _SOUND_DEPTH**2) ** 2
    weights *= np.where(tracks.lengths[tracks.point_of] > 2, 1, 1e-6)
    weights /= np.bincount(frames, weights)[frames] + 1e-12
    means = sparse.csr_array((weights, (frames, np.arange(len(frames)))), (count, len(frames)))
    by_point = _rows(whitened.swapaxes(1, 2), 3 * tracks.point_of[:, None] + np.arange(3), 3 * len(tracks))
    of_centres = np.einsum("fi,fki->fk", means @ slopes, _motions(cameras, steps)[1])
    return -(means @ by_point @ coupling) @ steps - of_centres


def _parts(
    cameras: CameraSet, tracks: Tracks, steps: np.ndarray, scales: np.ndarray, depths: np.ndarray
) -> list[np.ndarray]:
    """Two covisible frames are of one part if one similarity moves both, in the step and in the samples.

    A frame on which two parts hinge has the scale of neither, and joins the larger.
    """
    count, (rotations, translations) = len(depths), _motions(cameras, steps)
    here, there = replace(tracks, image_of=cameras.frame_of[tracks.image_of]).covisibility(count).nonzero()
    observed = set(np.flatnonzero(np.isin(cameras.frame_of, here)).tolist())
    baselines = (cameras.frame_centres[there] - cameras.frame_centres[here])[:, None]
    carried = translations[here] + np.cross(rotations[here], baselines) + scales[here, :, None] * baselines
    squares = np.square(translations[there] - carried).sum(axis=2) / np.square(depths[here, None])
    squares += _LEVER**2 * np.square(rotations[there] - rotations[here]).sum(axis=2)

    def is_rigid(squares: np.ndarray) -> np.ndarray:
        """Cameras that are all rough are still one part."""
        usual = np.median(squares[here != there, 0]) if (here != there).any() else 0
        variances = squares[:, 1:].mean(axis=1)
        allowed = np.maximum(max(_RIGID[0] ** 2, 100 * usual), _CHANCE**2 * variances)
        return (squares[:, 0] < allowed) & (variances < max(_RIGID[1] ** 2, 10 * usual))

    follows, rigid = is_rigid(squares), is_rigid(squares + np.square(scales[there] - scales[here]))
    links = sparse.coo_array((np.ones(rigid.sum()), (here[rigid], there[rigid])), (count, count))
    labels = connected_components(links, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    hinges = np.flatnonzero(follows & (sizes[there] == 1))
    hinges = hinges[np.argsort(sizes[here[hinges]], kind="stable")]
    labels[there[hinges]] = labels[here[hinges]]
    parts = (rows for _, rows in rows_by_label(labels[cameras.frame_of]))
    return sorted((rows for rows in parts if len(rows) > 1 and rows[0] in observed), key=len, reverse=True)


def _aligned(cameras: CameraSet, steps: np.ndarray, anchors: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """(3, I, K) the squared errors, less the similarity that best explains those of the `anchors`."""
    rotations, translations = (motion[cameras.frame_of] for motion in _motions(cameras, steps))
    arms = (cameras.centres - cameras.frame_centres[cameras.frame_of])[:, None]
    translations = (translations + np.cross(rotations, arms)).swapaxes(1, 2)
    anchors = np.unique(anchors)
    centres = cameras.centres - cameras.centres[anchors].mean(axis=0)
    least = _LEAST_SPREAD * np.median(depths[cameras.frame_of[anchors]])
    axes = np.broadcast_to(np.eye(3), (len(centres), 3, 3))
    basis = np.dstack([axes, np.cross(axes, centres[:, None]), centres])  # (I, 3, 7)
    similarity = np.linalg.lstsq(basis[anchors].reshape(-1, 7), np.vstack(translations[anchors]))[0]
    of_rotations = np.square(rotations - rotations[anchors].mean(axis=0)).sum(axis=2)
    of_centres = np.square(translations - basis @ similarity).sum(axis=1)
    of_focal_lengths = np.square(steps[6 * len(cameras.frame_centres) + 2 * cameras.camera_of])
    squared_spread = max(centres[anchors].var(axis=0).sum(), least**2)
    return np.array([of_rotations, of_centres / squared_spread, of_focal_lengths])
