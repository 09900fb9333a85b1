"""How far cameras are from reference cameras, as they stand: nothing is adjusted before it is scored.

A model's position, orientation and scale are arbitrary, so rotations and centres are aligned first, each
on their own. One similarity fitted to the centres would not do for both: centres that lie near a line
leave the rotation about it open, and that rotation would then count as every camera's error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mvref.geometry.cameras import PosedCamera

AUC_THRESHOLDS = (1, 3, 5)  # degrees
MIN_CAMERAS = 3  # a similarity fits any two centres exactly


@dataclass(frozen=True)
class PoseErrors:
    """The arrays have one value for each of `names`, the images that both sets of cameras hold."""

    names: tuple[str, ...]
    rotations: np.ndarray  # degrees
    positions: np.ndarray  # in the reference's units
    focal_lengths: np.ndarray  # as a share of the reference's focal length
    spread: float  # root mean square distance of the reference's centres from their mean
    auc: dict[int, float]  # percent, for each of AUC_THRESHOLDS; pairs with a missing image count as wrong

    @property
    def rotation_deg(self) -> float:
        return float(self.rotations.mean())

    @property
    def position(self) -> float:
        return float(self.positions.mean())

    @property
    def position_ppm(self) -> float:
        """In millionths of the spread, which compares scenes of any size and unit."""
        return 1e6 * self.position / self.spread if self.spread else float("nan")

    @property
    def focal_percent(self) -> float:
        return 100 * float(self.focal_lengths.mean())


def pose_errors(found: Mapping[str, PosedCamera], reference: Mapping[str, PosedCamera]) -> PoseErrors:
    """Raises ValueError if fewer than MIN_CAMERAS names are in both."""
    names = tuple(sorted(found.keys() & reference.keys()))
    if len(names) < MIN_CAMERAS:
        raise ValueError(
            f"comparing cameras needs {MIN_CAMERAS} images in common, and there are {len(names)}"
        )
    ours, theirs = [found[name] for name in names], [reference[name] for name in names]
    pair_errors = relative_pose_errors(ours, theirs)
    reference_pairs = len(reference) * (len(reference) - 1) // 2
    focal_ratios = [
        a.camera.resized(b.camera.size).focal_length / b.camera.focal_length
        for a, b in zip(ours, theirs, strict=True)
    ]
    return PoseErrors(
        names=names,
        rotations=_rotation_errors(_rotations(ours), _rotations(theirs)),
        positions=_position_errors(_centres(ours), _centres(theirs)),
        focal_lengths=np.abs(np.array(focal_ratios) - 1),
        spread=float(np.sqrt(_centres(theirs).var(axis=0).sum())),
        # The exact area under the share of pairs within an error, up to the threshold.
        auc={
            threshold: 100 * float(np.clip(1 - pair_errors / threshold, 0, 1).sum()) / reference_pairs
            for threshold in AUC_THRESHOLDS
        },
    )


def relative_pose_errors(found: Sequence[PosedCamera], reference: Sequence[PosedCamera]) -> np.ndarray:
    """In degrees, for each pair: the larger error of its relative rotation and its baseline's direction.

    Two reference cameras at one place have no such direction, and are judged by their rotation.
    """
    rotations, true_rotations = _rotations(found), _rotations(reference)
    centres, true_centres = _centres(found), _centres(reference)
    world_rotations = true_rotations.swapaxes(1, 2) @ rotations
    shortest = 1e-9 * np.abs(true_centres).max()
    errors = []
    for j in range(1, len(found)):
        rotation = _angles(world_rotations[:j] @ world_rotations[j].T)
        baselines = (centres[:j] - centres[j]) @ rotations[j].T
        true_baselines = (true_centres[:j] - true_centres[j]) @ true_rotations[j].T
        sines = np.linalg.norm(np.cross(baselines, true_baselines), axis=1)
        direction = np.degrees(np.arctan2(sines, (baselines * true_baselines).sum(axis=1)))
        direction[~baselines.any(axis=1)] = 180
        direction[np.linalg.norm(true_baselines, axis=1) <= shortest] = 0
        errors.append(np.maximum(rotation, direction))
    return np.concatenate(errors)


def _rotation_errors(rotations: np.ndarray, true_rotations: np.ndarray) -> np.ndarray:
    """Each camera proposes a rotation from our world to the reference's; its error is that to their mean."""
    world_rotations = true_rotations.swapaxes(1, 2) @ rotations
    return _angles(world_rotations @ _nearest_rotation(world_rotations.sum(axis=0)).T)


def _position_errors(centres: np.ndarray, true_centres: np.ndarray) -> np.ndarray:
    """Distances after the least-squares similarity (Umeyama, 1991), which are defined even along a line."""
    centres, true_centres = centres - centres.mean(axis=0), true_centres - true_centres.mean(axis=0)
    rotated = centres @ _nearest_rotation(true_centres.T @ centres).T
    scale = (rotated * true_centres).sum() / (rotated**2).sum() if rotated.any() else 0.0
    return np.linalg.norm(scale * rotated - true_centres, axis=1)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1, 1, np.sign(np.linalg.det(u @ vt))]) @ vt


def _angles(rotations: np.ndarray) -> np.ndarray:
    """In degrees. From sine and cosine both, since the trace alone loses small angles to rounding."""
    sines = np.linalg.norm(rotations - rotations.swapaxes(1, 2), axis=(1, 2)) / np.sqrt(8)
    cosines = (np.trace(rotations, axis1=1, axis2=2) - 1) / 2
    return np.degrees(np.arctan2(sines, cosines))


def _rotations(cameras: Sequence[PosedCamera]) -> np.ndarray:
    return np.array([camera.rotation for camera in cameras])


def _centres(cameras: Sequence[PosedCamera]) -> np.ndarray:
    return np.array([camera.centre for camera in cameras])
