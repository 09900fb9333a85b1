"""How far cameras are from reference cameras, as they stand: nothing is adjusted before it is scored.

A model's position, orientation and scale are arbitrary, so rotations and centres are aligned first, each
separately. One similarity fitted to the centres would not do for both: centres that lie near a line
leave the rotation about it open, and that rotation would then count as every camera's error.
"""

import math
from collections.abc import Mapping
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
        """The mean in millionths of the spread, which compares scenes of any size and unit."""
        return 1e6 * self.position / self.spread if self.spread else float("nan")

    @property
    def focal_percent(self) -> float:
        return 100 * float(self.focal_lengths.mean())


def pose_errors(found: Mapping[str, PosedCamera], reference: Mapping[str, PosedCamera]) -> PoseErrors:
    """The errors of the cameras that both have, or ValueError if those are fewer than MIN_CAMERAS."""
    if len(names := tuple(sorted(found.keys() & reference.keys()))) < MIN_CAMERAS:
        raise ValueError(f"comparing cameras needs {MIN_CAMERAS} images in common, not {len(names)}")
    both = [(found[name], reference[name]) for name in names]
    rotations = np.array([(a.rotation, b.rotation) for a, b in both])
    centres = np.array([(a.centre, b.centre) for a, b in both])
    # Each camera proposes a rotation from our world to the reference's; its error is that to their mean.
    worlds = rotations[:, 1].swapaxes(1, 2) @ rotations[:, 0]
    rotation_errors = _angles(worlds @ _nearest_rotation(worlds.sum(axis=0)).T)
    # The least-squares similarity (Umeyama, 1991) gives distances even for centres along a line.
    ours, theirs = (centres - centres.mean(axis=0)).swapaxes(0, 1)
    ours = ours @ _nearest_rotation(theirs.T @ ours).T
    scale = (ours * theirs).sum() / (ours**2).sum() if ours.any() else 0.0
    positions, spread = np.linalg.norm(scale * ours - theirs, axis=1), np.sqrt(theirs.var(axis=0).sum())
    focal = np.array([a.camera.resized(b.camera.size).focal_length / b.camera.focal_length for a, b in both])
    # The exact area under the share of pairs within an error, up to the threshold.
    pairs, count = _pair_errors(worlds, rotations, centres), math.comb(len(reference), 2)
    auc = {limit: 100 * float(np.clip(1 - pairs / limit, 0, 1).sum()) / count for limit in AUC_THRESHOLDS}
    return PoseErrors(names, rotation_errors, positions, np.abs(focal - 1), float(spread), auc)


def _pair_errors(worlds: np.ndarray, rotations: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each pair, the larger error of its relative rotation and its baseline's direction, in degrees.

    `rotations` and `centres` have the found and the reference camera along their second axis. Two reference
    cameras at one place have no such direction, and are judged by their rotation.
    """
    shortest, errors = 1e-9 * np.abs(centres[:, 1]).max(), []
    for j in range(1, len(worlds)):
        ours, theirs = (centres[:j] - centres[j]).swapaxes(0, 1) @ rotations[j].swapaxes(1, 2)
        sines, cosines = np.linalg.norm(np.cross(ours, theirs), axis=1), (ours * theirs).sum(axis=1)
        direction = np.where(ours.any(axis=1), np.degrees(np.arctan2(sines, cosines)), 180)
        direction[np.linalg.norm(theirs, axis=1) <= shortest] = 0
        errors.append(np.maximum(_angles(worlds[:j] @ worlds[j].T), direction))
    return np.concatenate(errors)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1, 1, np.sign(np.linalg.det(u @ vt))]) @ vt


def _angles(rotations: np.ndarray) -> np.ndarray:
    """The angles in degrees, from sine and cosine both, since the trace alone loses small ones."""
    sines = np.linalg.norm(rotations - rotations.swapaxes(1, 2), axis=(1, 2)) / np.sqrt(8)
    cosines = (np.trace(rotations, axis1=1, axis2=2) - 1) / 2
    return np.degrees(np.arctan2(sines, cosines))
