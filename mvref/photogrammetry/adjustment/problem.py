"""What a bundle adjustment is made of: parameter blocks, which it may change, and priors, which hold them.

The solver knows only these two interfaces, and the points. What has no block in a problem is constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from mvref.photogrammetry.adjustment import schur
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.schur import POSE_SIZE

_LENS_STEP = 1e-6  # of finite differences, in standard deviations of the lens's prior


class Projections(NamedTuple):
    """The N observations as the cameras predict them, from which each block derives its Jacobian."""

    cameras: CameraSet
    image_of: np.ndarray  # (N,)
    local: np.ndarray  # (N, 3) the points in the frames of their images' poses
    exposed: np.ndarray  # (N, 3) and as the lenses meet them
    pixels: np.ndarray  # (N, 2)
    by_pixel: np.ndarray  # (N, 2, 2) the derivative of the weighted residuals by a lens's output
    by_local: np.ndarray  # (N, 2, 3) and by `local`


class ParameterBlock(Protocol):
    """One kind of unknown. Each image depends on at most K of the block's parameters."""

    def size(self, cameras: CameraSet) -> int: ...

    def columns(self, cameras: CameraSet) -> np.ndarray:
        """(I, K) the numbers of each image's parameters, or -1. Images may share them."""

    def jacobian(self, at: Projections) -> np.ndarray:
        """(N, 2, K) of each weighted residual, by the parameters of its image."""

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet: ...


class Points:
    """Names the points' coordinates, x, y and z of each in turn, among a prior's Jacobians."""


class Residuals(NamedTuple):
    values: np.ndarray  # (R,) in standard deviations
    jacobians: Mapping[type, sparse.sparray]  # (R, size) for each class of block that they depend on


def diagonal(values: np.ndarray) -> sparse.coo_array:
    """SciPy's own takes several times as long, which shows in small problems."""
    return sparse.coo_array((values, (np.arange(len(values)),) * 2), (len(values),) * 2)


class Prior(Protocol):
    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        """A residual that depends on a point depends on nothing else, since points are eliminated."""


@dataclass(frozen=True)
class Problem:
    blocks: tuple[ParameterBlock, ...] = ()
    priors: tuple[Prior, ...] = ()

    def __add__(self, other: "Problem") -> "Problem":
        return Problem(self.blocks + other.blocks, self.priors + other.priors)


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
        turns, shifts = np.hsplit(step.reshape(-1, POSE_SIZE), 2)
        rotations = Rotation.from_rotvec(turns).as_matrix() @ cameras.frame_rotations
        return replace(cameras, frame_rotations=rotations, frame_centres=cameras.frame_centres + shifts)


class PosePrior(NamedTuple):
    """Holds frames near their anchors. It also fixes the gauge, which the observations leave free."""

    anchors: CameraSet
    rotation: float  # standard deviations: radians
    position: float  # and world units
    frames: np.ndarray  # (F,) the mask of those that it holds

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        turns = Rotation.from_matrix(cameras.frame_rotations @ self.anchors.frame_rotations.swapaxes(1, 2))
        offsets = np.hstack([turns.as_rotvec(), cameras.frame_centres - self.anchors.frame_centres])
        weights = (self.frames[:, None] / np.repeat([self.rotation, self.position], 3)).ravel()
        return Residuals(weights * offsets.ravel(), {Poses: diagonal(weights)})


class PositionPrior(NamedTuple):
    """Holds some frames near measured centres, such as those of GPS."""

    frames: np.ndarray  # (N,)
    centres: np.ndarray  # (N, 3)
    deviation: float

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        offsets = (cameras.frame_centres[self.frames] - self.centres).ravel() / self.deviation
        places = np.arange(len(offsets)), (POSE_SIZE * self.frames[:, None] + np.arange(3, 6)).ravel()
        slopes, shape = np.full(len(offsets), 1 / self.deviation), (len(offsets), Poses().size(cameras))
        return Residuals(offsets, {Poses: sparse.coo_array((slopes, places), shape)})


class BaselinePrior(NamedTuple):
    """Holds the distance between two frames, and with that the world's scale."""

    frames: np.ndarray  # (2,)
    length: float
    deviation: float

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        baseline = np.subtract(*cameras.frame_centres[self.frames])
        length, columns = (
            np.linalg.norm(baseline),
            (POSE_SIZE * self.frames[:, None] + np.arange(3, 6)).ravel(),
        )
        slopes = np.concatenate([baseline, -baseline]) / (length * self.deviation)
        jacobian = sparse.coo_array((slopes, (0 * columns, columns)), (1, Poses().size(cameras)))
        return Residuals(np.array([length - self.length]) / self.deviation, {Poses: jacobian})


class FreeLens(NamedTuple):
    """Its parameters are `anchor + directions @ amounts`."""

    anchor: np.ndarray  # (M,)
    directions: np.ndarray  # (M, D)

    def amounts(self, params: tuple[float, ...]) -> np.ndarray:
        return np.linalg.lstsq(self.directions, params - self.anchor)[0]


class Lenses:
    """The amounts of the free lenses, by the lenses' numbers. It is also their prior, a standard normal.

    Beyond one standard deviation, the residuals of that prior grow faster by `stiffness`.
    """

    def __init__(self, free: Mapping[int, FreeLens], stiffness: float = 0.0) -> None:
        self._stiffness = stiffness
        self.free, sizes = free, [lens.directions.shape[1] for lens in free.values()]
        self._starts, self._widest = np.cumsum([0, *sizes]), max(sizes, default=0)

    def size(self, cameras: CameraSet) -> int:
        return int(self._starts[-1])

    def columns(self, cameras: CameraSet) -> np.ndarray:
        columns = np.full((len(cameras.lenses), self._widest), -1)
        for number, start, stop in zip(self.free, self._starts, self._starts[1:], strict=False):
            columns[number, : stop - start] = np.arange(start, stop)
        return columns[cameras.lens_of]

    def jacobian(self, at: Projections) -> np.ndarray:
        slopes = np.zeros((len(at.local), 2, self._widest))
        for number, rows in at.cameras.rows_by_lens(at.image_of):
            lens, local = at.cameras.lenses[number], at.exposed[rows]
            for k, direction in enumerate(self.free[number].directions.T if number in self.free else ()):
                moved = lens.with_params(lens.params + _LENS_STEP * direction).project(local)
                slopes[rows, :, k] = (moved - at.pixels[rows]) / _LENS_STEP
        schur.weigh(at.by_pixel, slopes)
        return slopes

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        lenses = list(cameras.lenses)
        for (number, free), amounts in zip(self.free.items(), np.split(step, self._starts[1:]), strict=False):
            lenses[number] = lenses[number].with_params(lenses[number].params + free.directions @ amounts)
        return replace(cameras, lenses=tuple(lenses))

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        amounts = np.concatenate([free.amounts(cameras.lenses[n].params) for n, free in self.free.items()])
        beyond = amounts - np.clip(amounts, -1, 1)
        return Residuals(
            amounts + self._stiffness * beyond, {Lenses: diagonal(1 + self._stiffness * (beyond != 0))}
        )
