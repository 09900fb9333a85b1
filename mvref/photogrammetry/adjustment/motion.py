"""The parameter block and the priors of a rolling shutter.

Free motions are nearly degenerate: they can stretch and shear the whole scene (Ito and Okatani, CVPR 2017).
So each is held near the velocity of the path through its neighbours times its sensor's readout or, where
there is no path, near its sensor's usual motion. How near is learned from the capture.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvref.geometry.shutter import MOTION_SIZE, TREND_SIZE, Shutter
from mvref.photogrammetry.adjustment.adjust import normal_equations, prior_jacobian
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.factorisation import factorised
from mvref.photogrammetry.adjustment.problem import Prior, Problem, Projections, diagonal, rotation_vectors
from mvref.threads import Threads

_USUAL_MOTION = 3e-3  # radians in one readout, where the priors start: a hand's 9 degrees a second for 20 ms
_ROUGHEST_PATH = 0.7  # the change from one step to the next, as a share of the usual step
_ONE_SIDED = 3.0  # times as smooth as the steps on both sides, for those on one side to be taken
_UPDATES = 12  # of the spreads
_SETTLED = 1.1  # the factor by which a spread may still want to change
_NEGLIGIBLE = 0.1  # degrees of freedom, below which a shrinking spread is as good as zero
_PROBES = 24  # random vectors, which estimate a trace


def shutter_of(cameras: CameraSet) -> Shutter:
    assert cameras.shutter is not None, "this block and its priors are for cameras with a rolling shutter"
    return cameras.shutter


class Motions:
    """Each image's motion, and then each sensor's readout and usual motion, on which only priors depend."""

    def size(self, cameras: CameraSet) -> int:
        return len(self.values(cameras))

    def columns(self, cameras: CameraSet) -> np.ndarray:
        return np.arange(MOTION_SIZE * len(cameras)).reshape(-1, MOTION_SIZE)

    def jacobian(self, at: Projections) -> np.ndarray:
        return shutter_of(at.cameras).by_motions(at.image_of, at.local, at.pixels, at.by_local)

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        motions, trends = np.split(self.values(cameras) + step, [MOTION_SIZE * len(cameras)])
        motions, trends = motions.reshape(-1, MOTION_SIZE), trends.reshape(-1, TREND_SIZE)
        return replace(cameras, shutter=replace(shutter_of(cameras), motions=motions, trends=trends))

    @staticmethod
    def values(cameras: CameraSet) -> np.ndarray:
        return np.append(shutter_of(cameras).motions, shutter_of(cameras).trends)


def motion_priors(shutter: Shutter, velocities: np.ndarray, depth: float) -> dict[str, Prior]:
    """The priors by name, each with a spread to learn. `velocities` (I, 6) are the path's, or NaN."""
    on_path, sigmas = np.isfinite(velocities).all(axis=1), _USUAL_MOTION * np.repeat([1, depth, 1], 3)
    motions = np.arange(shutter.motions.size).reshape(-1, MOTION_SIZE)
    trends = motions.size + np.arange(shutter.trends.size).reshape(-1, TREND_SIZE)

    # A row for each parameter. Trends are held near zero, which is a global shutter, and motions near theirs.
    slopes = -np.where(on_path[:, None], velocities, 1) / sigmas[:6]
    speed = np.sqrt(np.mean(np.square(slopes[on_path]))) if on_path.any() else 0.0
    weights = diagonal(
        np.append(np.tile(1 / sigmas, len(motions)), np.tile([speed or 1, *1 / sigmas[:6]], len(trends)))
    )
    columns = trends[shutter.sensor_of[:, None], np.where(on_path[:, None], 0, np.arange(1, 7))]
    weights += sparse.csr_array((slopes.ravel(), (motions[:, :6].ravel(), columns.ravel())), weights.shape)
    groups = {
        "angular": motions[on_path, :3],
        "linear": motions[on_path, 3:6],
        "acceleration": motions[:, 6:],
        "angular off the path": motions[~on_path, :3],
        "linear off the path": motions[~on_path, 3:6],
        "readout": trends[:, :1],
        "usual angular": trends[:, 1:4],
        "usual linear": trends[:, 4:],
    }
    return {name: Prior(Motions, weights[r.ravel()], Motions.values) for name, r in groups.items() if r.size}


class Evidence(NamedTuple):
    priors: tuple[Prior, ...]  # weighted by their spreads
    spreads: dict[str, float]  # factors on the priors' standard deviations
    freedoms: dict[str, np.ndarray]  # for each residual of a prior, the share that the observations determine
    score: float  # Akaike's criterion, less the cost at the start: for choosing between models


def learn_spreads(
    cameras: CameraSet,
    tracks: Tracks,
    problem: Problem,
    priors: Mapping[str, Prior],
    spreads: np.ndarray,
    scale: float,
    noise: float,
    threads: Threads,
) -> Evidence:
    """Improve the `spreads` of `priors` that are to join `problem`, by their evidence (MacKay, 1992).

    `noise` is the standard deviation of a whitened residual. The problem is linearised once. At the maximum,
    each prior's cost equals its degrees of freedom.
    """
    hessian, gradient = normal_equations(cameras, tracks, problem, scale, threads)
    learned, rng = Problem(problem.blocks, tuple(priors.values())), np.random.default_rng(0)
    values, jacobian = learned.prior_residuals(cameras), prior_jacobian(cameras, learned)
    sizes, damping = [prior.weights.shape[0] for prior in learned.priors], 1e-10 * np.abs(hessian.diagonal())
    prior_of = np.repeat(np.arange(len(sizes)), sizes)
    # Columns z for which the sum of z' A z is the trace of A, or on average.
    probes = sparse.block_diag(
        [np.eye(n) if n <= _PROBES else rng.choice([-1, 1], (n, _PROBES)) / np.sqrt(_PROBES) for n in sizes]
    ).toarray()
    for _ in range(_UPDATES):
        weights = noise / spreads[prior_of]
        weighted, offsets = diagonal(weights).tocsr() @ jacobian, weights * values
        solve = factorised(hessian + weighted.T @ weighted, damping)
        step = -solve(gradient + weighted.T @ offsets)
        costs = np.bincount(prior_of, np.square(offsets + weighted @ step)) / noise**2
        determined = (probes * (probes - weighted @ solve(weighted.T @ probes))).sum(axis=1)
        freedoms = np.maximum(np.bincount(prior_of, determined), 1e-9)
        factors = np.where(freedoms > 1e-6, np.sqrt(costs / freedoms), 1)
        if ((factors < _SETTLED) & ((factors > 1 / _SETTLED) | (freedoms < _NEGLIGIBLE))).all():
            break
        spreads = np.clip(spreads * factors, 1e-3, 1e3)
    change = gradient @ step + offsets @ (offsets + weighted @ step)
    return Evidence(
        tuple(
            p._replace(weights=noise / s * p.weights) for p, s in zip(learned.priors, spreads, strict=True)
        ),
        dict(zip(priors, spreads.tolist(), strict=True)),
        {name: determined[prior_of == number] for number, name in enumerate(priors)},
        float(change + noise**2 * (2 * freedoms - costs).sum()),
    )


def path_velocities(cameras: CameraSet, path: np.ndarray, times: np.ndarray, depth: float) -> np.ndarray:
    """(N, 6) the angular and linear velocities of the images `path`, which have the rising `times` (N,).

    Each is the slope of a parabola through three images: itself and its neighbours or, at a corner such as
    the end of a drone's lane, the two on its smoother side. It is NaN where no three lie on a smooth path,
    and everywhere if that is so for most.
    """
    count, units = len(path), np.repeat([1, depth], 3)
    if count < 3:
        return np.full((count, 6), np.nan)
    rotations, centres, each = cameras.rotations[path], cameras.centres[path], np.arange(count)
    slopes, roughness = np.empty((3, count, 6)), np.empty((3, count))

    def towards(offset: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean velocity between each image and another, and the time between them. NaN past the ends."""
        other = np.clip(each + offset, 0, count - 1)
        steps = np.einsum("nij,nj->ni", rotations, centres[other] - centres)
        spans = np.where((other == each + offset) & (times[other] != times), times[other] - times, np.nan)
        return np.hstack([rotation_vectors(rotations[other], rotations), steps]) / spans[:, None], spans

    for stencil, offsets in enumerate([(-1, 1), (1, 2), (-2, -1)]):
        (first, first_span), (second, second_span) = map(towards, offsets)
        change = (second - first) / (second_span - first_span)[:, None]
        slopes[stencil] = first - change * first_span[:, None]
        roughness[stencil] = 2 * np.linalg.norm(change / units, axis=1) * np.median(np.diff(times))
    roughness = np.nan_to_num(roughness, nan=np.inf, posinf=np.inf)
    chosen = (roughness * [[1], [_ONE_SIDED], [_ONE_SIDED]]).argmin(axis=0)
    speed = np.median(np.nan_to_num(np.linalg.norm(towards(1)[0][:-1] / units, axis=1)))
    smooth = roughness[chosen, each] < _ROUGHEST_PATH * speed
    return np.where((smooth & (smooth.mean() > 0.5))[:, None], slopes[chosen, each], np.nan)
