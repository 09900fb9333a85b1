"""The parameter blocks and priors of a rolling shutter.

Free motions are nearly degenerate: they can stretch and shear the whole scene (Ito and Okatani, CVPR 2017).
So each is held near the velocity of the path through its neighbours times its sensor's readout or, where
there is no path, near its sensor's usual motion. How near is learned from the capture.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from mvref.geometry.shutter import BEND, MOTION_SIZE, SHIFT, TREND_SIZE, TURN, Shutter
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.problem import Prior, Projections, Residuals

_USUAL_MOTION = 3e-3  # radians in one readout, where the priors start: a hand's 9 degrees a second for 20 ms
_ROUGHEST_PATH = 0.7  # the change from one step to the next, as a share of the usual step
_ONE_SIDED = 3.0  # times as smooth as the steps on both sides, for those on one side to be taken


def shutter_of(cameras: CameraSet) -> Shutter:
    assert cameras.shutter is not None, "these blocks and priors are for cameras with a rolling shutter"
    return cameras.shutter


class Motions:
    """Each image's turn, shift and bend."""

    def size(self, cameras: CameraSet) -> int:
        return MOTION_SIZE * len(cameras)

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return np.arange(self.size(cameras)).reshape(-1, MOTION_SIZE)

    def jacobian(self, at: Projections) -> np.ndarray:
        return shutter_of(at.cameras).by_motions(at.image_of, at.local, at.pixels, at.by_local)

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        shutter = shutter_of(cameras)
        return replace(
            cameras, shutter=replace(shutter, motions=shutter.motions + step.reshape(-1, MOTION_SIZE))
        )


class Trends:
    """Each sensor's readout and usual motion. Only priors depend on them."""

    def size(self, cameras: CameraSet) -> int:
        return shutter_of(cameras).trends.size

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return np.empty((len(cameras), 0), int)

    def jacobian(self, at: Projections) -> np.ndarray:
        return np.empty((len(at.local), 2, 0))

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        shutter = shutter_of(cameras)
        return replace(
            cameras, shutter=replace(shutter, trends=shutter.trends + step.reshape(-1, TREND_SIZE))
        )


class LinearPrior(NamedTuple):
    by_motions: sparse.csr_array
    by_trends: sparse.csr_array

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        shutter = shutter_of(cameras)
        values = self.by_motions @ shutter.motions.ravel() + self.by_trends @ shutter.trends.ravel()
        return Residuals(values, {Motions: self.by_motions, Trends: self.by_trends})


def motion_priors(shutter: Shutter, velocities: np.ndarray, depth: float) -> dict[str, Prior]:
    """By name, each with a spread to learn. `velocities` (I, 6) are the path's, or NaN."""
    count, sensors, on_path = len(velocities), len(shutter.trends), np.isfinite(velocities).all(axis=1)
    sigmas = _USUAL_MOTION * np.repeat([1, depth, 1], 3)

    # Each image's motion, less what is expected of it.
    images, kinds = np.indices((count, 6))
    columns = TREND_SIZE * shutter.sensor_of[images] + np.where(on_path[:, None], 0, 1 + kinds)
    slopes = -np.where(on_path[:, None], velocities, 1) / sigmas[:6]
    places = (MOTION_SIZE * images + kinds).ravel(), columns.ravel()
    by_trends = sparse.csr_array((slopes.ravel(), places), (shutter.motions.size, shutter.trends.size))
    by_motions = sparse.diags_array(np.tile(1 / sigmas, count), format="csr")
    rows = np.arange(shutter.motions.size).reshape(count, MOTION_SIZE)
    groups = {"turn": rows[on_path, TURN], "shift": rows[on_path, SHIFT], "bend": rows[:, BEND]}
    groups |= {"turn off the path": rows[~on_path, TURN], "shift off the path": rows[~on_path, SHIFT]}
    priors: dict[str, Prior] = {
        name: LinearPrior(by_motions[own.ravel()], by_trends[own.ravel()])
        for name, own in groups.items()
        if own.size
    }

    # The trends themselves are held near zero, which is a global shutter.
    speed = np.sqrt(np.mean(np.square(slopes[on_path]))) if on_path.any() else 0.0
    weights = sparse.diags_array(np.tile([speed or 1, *(1 / sigmas[:6])], sensors), format="csr")
    rows = np.arange(shutter.trends.size).reshape(sensors, TREND_SIZE)
    for name, own in {"readout": rows[:, :1], "usual turn": rows[:, 1:4], "usual shift": rows[:, 4:]}.items():
        priors[name] = LinearPrior(sparse.csr_array((own.size, shutter.motions.size)), weights[own.ravel()])
    return priors


def path_velocities(cameras: CameraSet, path: np.ndarray, times: np.ndarray, depth: float) -> np.ndarray:
    """(N, 6) the turn and shift in a unit of time of the images `path`, which have the rising `times` (N,).

    Each is the slope of a parabola through three images: itself and its neighbours or, at a corner such as
    the end of a drone's lane, the two on its smoother side. It is NaN where no three lie on a smooth path,
    and everywhere if that is so for most.
    """
    count, units = len(path), np.repeat([1, depth], 3)
    if count < 3:
        return np.full((count, 6), np.nan)
    rotations, centres, own = cameras.rotations[path], cameras.centres[path], np.arange(count)
    slopes, roughness = np.empty((3, count, 6)), np.empty((3, count))

    def towards(offset: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean velocity between each image and another, and the time between them. NaN past the ends."""
        other = np.clip(own + offset, 0, count - 1)
        turns = Rotation.from_matrix(rotations[other] @ rotations.swapaxes(1, 2)).as_rotvec()
        shifts = np.einsum("nij,nj->ni", rotations, centres[other] - centres)
        span = np.where((other == own + offset) & (times[other] != times), times[other] - times, np.nan)[
            :, None
        ]
        return np.hstack([turns, shifts]) / span, span

    for stencil, offsets in enumerate([(-1, 1), (1, 2), (-2, -1)]):
        (first, first_span), (second, second_span) = map(towards, offsets)
        change = (second - first) / (second_span - first_span)
        slopes[stencil] = first - change * first_span
        roughness[stencil] = 2 * np.linalg.norm(change / units, axis=1) * np.median(np.diff(times))
    roughness = np.nan_to_num(roughness, nan=np.inf, posinf=np.inf)
    chosen = (roughness * [[1], [_ONE_SIDED], [_ONE_SIDED]]).argmin(axis=0)
    speed = np.median(np.nan_to_num(np.linalg.norm(towards(1)[0][:-1] / units, axis=1)))
    smooth = roughness[chosen, own] < _ROUGHEST_PATH * speed
    return np.where((smooth & (smooth.mean() > 0.5))[:, None], slopes[chosen, own], np.nan)
