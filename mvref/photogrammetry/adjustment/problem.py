"""What a bundle adjustment is made of: parameter blocks, which it may change, and priors, which hold them.

The solver knows only these two interfaces, and the points. What has no block in a problem is constant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from mvref.photogrammetry.adjustment import schur
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.adjustment.schur import POSE_SIZE


class Projections(NamedTuple):
    """The N observations as the cameras predict them, from which each block derives its Jacobian."""

    cameras: CameraSet
    image_of: np.ndarray  # (N,)
    local: np.ndarray  # (N, 3) the points in the frames of their images' poses
    exposed: np.ndarray  # (N, 3) and in those of the lines that show them, if the shutter rolls
    pixels: np.ndarray  # (N, 2)
    by_pixel: np.ndarray  # (N, 2, 2) the derivative of the weighted residuals by the camera model's output
    by_local: np.ndarray  # (N, 2, 3) and by `local`


class ParameterBlock(Protocol):
    """One kind of unknown. Each image depends on at most K of the block's parameters."""

    def size(self, cameras: CameraSet) -> int: ...

    def columns(self, cameras: CameraSet) -> np.ndarray:
        """(I, K) the numbers of each image's parameters, or -1. Images may share them."""

    def jacobian(self, at: Projections) -> np.ndarray:
        """(N, 2, K) of each weighted residual, by the parameters of its image."""

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet: ...


class Prior(NamedTuple):
    """A Gaussian prior on one block, with the residuals `weights @ offsets(cameras)`."""

    block: type
    weights: sparse.sparray  # (R, size)
    offsets: Callable[[CameraSet], np.ndarray]  # (size,) the block's parameters, less their means

    def residuals(self, cameras: CameraSet) -> np.ndarray:
        return self.weights @ self.offsets(cameras)


@dataclass(frozen=True)
class Problem:
    blocks: tuple[ParameterBlock, ...] = ()
    priors: tuple[Prior, ...] = ()

    def __add__(self, other: "Problem") -> "Problem":
        return Problem(self.blocks + other.blocks, self.priors + other.priors)

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        for block in self.blocks:
            cameras, step = block.stepped(cameras, step[: block.size(cameras)]), step[block.size(cameras) :]
        return cameras

    def prior_residuals(self, cameras: CameraSet) -> np.ndarray:
        return np.hstack([[], *(prior.residuals(cameras) for prior in self.priors)])


def diagonal(values: np.ndarray) -> sparse.coo_array:
    """A diagonal matrix. SciPy's takes several times as long, which shows in small problems."""
    return sparse.coo_array((values, (np.arange(len(values)),) * 2), (len(values),) * 2)


class Poses:
    """For each frame a small rotation, in the rig's axes, and a step of its centre, in the world's."""

    def size(self, cameras: CameraSet) -> int:
        return POSE_SIZE * len(cameras.frame_centres)

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return POSE_SIZE * cameras.frame_of[:, None] + np.arange(POSE_SIZE)

    def jacobian(self, at: Projections) -> np.ndarray:
        out, cameras = np.empty((len(at.local), 2, POSE_SIZE)), at.cameras
        schur.by_poses(at.by_local, at.local, at.image_of, cameras.cam_from_world, cameras.cam_from_rig, out)
        return out

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        angles, translations = np.hsplit(step.reshape(-1, POSE_SIZE), 2)
        rotations = Rotation.from_rotvec(angles).as_matrix() @ cameras.frame_rotations
        return replace(cameras, frame_rotations=rotations, frame_centres=cameras.frame_centres + translations)

    @classmethod
    def prior(cls, means: CameraSet, weights: sparse.sparray) -> Prior:
        def offsets(cameras: CameraSet) -> np.ndarray:
            angles = rotation_vectors(cameras.frame_rotations, means.frame_rotations)
            return np.hstack([angles, cameras.frame_centres - means.frame_centres]).ravel()

        return Prior(cls, weights, offsets)


class Extrinsics:
    """For each sensor of a rig but its reference, a small rotation and a translation of `cam_from_rig`."""

    def size(self, cameras: CameraSet) -> int:
        return POSE_SIZE * (int(cameras.sensors.max()) + 1)

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return np.maximum(POSE_SIZE * cameras.sensors[:, None] + np.arange(POSE_SIZE), -1)

    def jacobian(self, at: Projections) -> np.ndarray:
        arms = at.local - at.cameras.cam_from_rig[at.image_of, :, 3]
        return np.dstack([np.cross(arms[:, None], at.by_local), at.by_local])

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        steps, poses = np.append(step, 0)[self.columns(cameras)], cameras.cam_from_rig
        rotations = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ poses[:, :, :3]
        return replace(cameras, cam_from_rig=np.dstack([rotations, poses[:, :, 3] + steps[:, 3:]]))

    @staticmethod
    def offsets(means: CameraSet, cameras: CameraSet) -> np.ndarray:
        sensors, images = np.unique(cameras.sensors, return_index=True)
        now, before = (each.cam_from_rig[images[sensors >= 0]] for each in (cameras, means))
        return np.hstack([rotation_vectors(now[..., :3], before[..., :3]), (now - before)[..., 3]]).ravel()


def rotation_vectors(rotations: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(N, 3) the rotations that lead from `others` (N, 3, 3) to `rotations`, applied on the left."""
    return Rotation.from_matrix(rotations @ others.swapaxes(1, 2)).as_rotvec()
