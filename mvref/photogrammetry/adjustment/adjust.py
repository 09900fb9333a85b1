"""Bundle adjustment with covariances and a Cauchy loss, by Levenberg-Marquardt on the Schur complement."""

import logging
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvref.photogrammetry.adjustment import schur
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, error_lengths, stable_order
from mvref.photogrammetry.adjustment.factorisation import Matrix, factorised
from mvref.photogrammetry.adjustment.problem import ParameterBlock, Points, Problem, Projections, Residuals
from mvref.photogrammetry.adjustment.schur import POINT_SIZE, BlockPattern, Elimination, Linearisation
from mvref.threads import ONE_THREAD, Threads

_LOST_RESIDUAL = 1e3  # in loss scales: what a point behind its camera counts as
_LEAST_DAMPING = 1e-9
_CORRECTIONS, _CORRECTION_DAMPING = 2, 1e-6
_DENSE_SHARE = 0.15  # a reduced system that is fuller than this is solved as a dense one

log = logging.getLogger(__name__)


class Summary(NamedTuple):
    termination: str  # "converged", "iteration limit" or "no observations"
    costs: list[float]  # at the start, and after each step that was taken
    rejected_steps: int


class Adjusted(NamedTuple):
    cameras: CameraSet
    tracks: Tracks
    summary: Summary


class _State(NamedTuple):
    cameras: CameraSet
    tracks: Tracks
    priors: list[Residuals]
    cost: float


def adjust(
    cameras: CameraSet,
    tracks: Tracks,
    problem: Problem,
    scale: float,
    threads: Threads,
    iterations: int = 10,
    tolerance: float = 1e-3,
) -> Adjusted:
    """`scale` is the Cauchy loss's. It has converged when a step removes under `tolerance` of the cost."""
    if not len(tracks):
        return Adjusted(cameras, tracks, Summary("no observations", [0.0], 0))
    began, system = time.perf_counter(), ReducedSystem(cameras, tracks, problem.blocks, threads)

    def evaluated(cameras: CameraSet, tracks: Tracks) -> _State:
        priors = [prior.residuals(cameras, tracks) for prior in problem.priors]
        costs = tracks.map_parts(lambda part, _: track_costs(cameras, part, scale).sum(), threads)
        cost = sum(costs) + sum(p.values @ p.values for p in priors)
        return _State(cameras, tracks, priors, cost)

    def stepped(state: _State, linear: Linearisation, damping: float) -> _State:
        eliminated = eliminate(tracks, linear, state.priors, damping)
        hessian, gradient = system.of_observations(linear, eliminated)
        values, jacobian = system.of_priors(state.priors)
        solve = factorised(hessian + jacobian.T @ jacobian, damping * np.abs(hessian.diagonal()))
        step = -solve(gradient + jacobian.T @ values)
        point_steps = _point_steps(tracks, linear, eliminated, np.append(step, 0)[system.columns])
        return evaluated(
            system.stepped(state.cameras, step), replace(tracks, points=state.tracks.points + point_steps)
        )

    def corrected(trial: _State, origin: _State, damping: float) -> _State:
        """Focal lengths and a survey's dome lie along curved valleys, so a long step ends up on the wall.

        Short steps lead back to the floor. They keep the origin's robust weights, as all seem outliers there.
        """
        weights = 1 / np.hypot(1, residual_lengths(origin.cameras, origin.tracks, threads) / scale)
        weighted = replace(tracks, whitening=tracks.whitening * weights[:, None, None])
        for _ in range(_CORRECTIONS):
            if origin.cost * (1 + tolerance) < trial.cost < np.inf:
                linear = linearise(
                    trial.cameras,
                    replace(weighted, points=trial.tracks.points),
                    np.inf,
                    problem.blocks,
                    threads,
                )
                trial = stepped(trial, linear, max(damping, _CORRECTION_DAMPING))
        return trial

    state = evaluated(cameras, tracks)
    costs, rejected, termination, damping, linear = [state.cost], 0, "iteration limit", 1e-7, None
    for _ in range(iterations):
        linear = linear or linearise(state.cameras, state.tracks, scale, problem.blocks, threads)
        if not (trial := stepped(state, linear, damping)).cost < state.cost:
            linear = None  # the corrections need its memory
            trial = corrected(trial, state, damping)
        if not trial.cost < state.cost:
            damping, rejected = max(30 * damping, 1e-5), rejected + 1
            continue
        state, linear, costs = trial, None, [*costs, trial.cost]
        if costs[-2] - costs[-1] < tolerance * costs[-2] and damping < 1e-4:
            termination = "converged"
            break
        damping = max(damping / 10, _LEAST_DAMPING)
    log.debug(
        f"Adjusted {system.starts[-1]} parameters to {len(tracks.pixels)} observations: cost {costs[0]:.6g} "
        f"to {costs[-1]:.6g} in {len(costs) - 1} steps, {termination}, {time.perf_counter() - began:.2f} s"
    )
    return Adjusted(state.cameras, state.tracks, Summary(termination, costs, rejected))


def residuals(cameras: CameraSet, tracks: Tracks, projections: np.ndarray | None = None) -> np.ndarray:
    """(N, 2) in standard deviations; NaN behind the camera."""
    errors = (tracks.projections(cameras) if projections is None else projections) - tracks.pixels
    schur.weigh(np.ascontiguousarray(tracks.whitening, float), errors.reshape(-1, 2, 1))
    return errors


def residual_lengths(cameras: CameraSet, tracks: Tracks, threads: Threads = ONE_THREAD) -> np.ndarray:
    return np.concatenate(tracks.map_parts(lambda part, _: error_lengths(residuals(cameras, part)), threads))


def track_costs(cameras: CameraSet, tracks: Tracks, scale: float) -> np.ndarray:
    """(P,) the Cauchy loss of each point's observations."""
    lengths = np.minimum(residual_lengths(cameras, tracks) / scale, _LOST_RESIDUAL)
    return scale**2 * np.bincount(tracks.point_of, np.log1p(lengths**2), len(tracks))


def fit_points(
    cameras: CameraSet, tracks: Tracks, scale: float, iterations: int = 4, threads: Threads = ONE_THREAD
) -> Tracks:
    """Move the points alone. Each takes only the steps that lower its own cost."""
    parts = tracks.map_parts(lambda part, _: _fitted_points(cameras, part, scale, iterations), threads)
    return replace(tracks, points=np.concatenate(parts))


def _fitted_points(cameras: CameraSet, tracks: Tracks, scale: float, iterations: int) -> np.ndarray:
    costs, reach = track_costs(cameras, tracks, scale), np.ones((len(tracks), 1))
    for _ in range(iterations):
        linear = _linearised(cameras, tracks, scale, ())
        eliminated = eliminate(tracks, linear, [], _LEAST_DAMPING)
        points = tracks.points + reach * _point_steps(tracks, linear, eliminated, np.empty((len(cameras), 0)))
        trial_costs = track_costs(cameras, replace(tracks, points=points), scale)
        better = (trial_costs <= costs)[:, None]
        tracks = replace(tracks, points=np.where(better, points, tracks.points))
        costs, reach = np.fmin(costs, trial_costs), np.where(better, 1, reach / 4)
    return tracks.points


def linearise(
    cameras: CameraSet,
    tracks: Tracks,
    scale: float,
    blocks: tuple[ParameterBlock, ...],
    threads: Threads = ONE_THREAD,
) -> Linearisation:
    """An observation that cannot be projected gets rows of zeros."""
    shape, width = tracks.pixels.shape, sum(block.columns(cameras).shape[1] for block in blocks)
    whole = Linearisation(np.empty(shape), np.empty((*shape, POINT_SIZE)), np.empty((*shape, width)))

    def fill(part: Tracks, rows: slice) -> None:
        for array, own in zip(whole, _linearised(cameras, part, scale, blocks), strict=True):
            array[rows] = own

    tracks.map_parts(fill, threads)
    return whole


def _linearised(
    cameras: CameraSet, tracks: Tracks, scale: float, blocks: tuple[ParameterBlock, ...]
) -> Linearisation:
    count, local = len(tracks.pixels), tracks.local_points(cameras)
    pixels, by_local, exposed, by_lens = cameras.project_with_jacobians(tracks.image_of, local)
    whitened = residuals(cameras, tracks, pixels)
    robust = 1 / np.sqrt(1 + (whitened[:, 0] ** 2 + whitened[:, 1] ** 2) / scale**2)
    lost = np.flatnonzero(~np.isfinite(robust + by_local.reshape(count, 6) @ np.ones(6)))
    robust[lost], whitened[lost], local[lost] = 0, 0, 0
    by_pixel, by_point = tracks.whitening * robust[:, None, None], np.empty((count, 2, POINT_SIZE))
    schur.weigh(by_pixel, by_local)
    schur.by_points(by_local, tracks.image_of, cameras.cam_from_world, by_point)
    if by_lens is not None:
        schur.weigh(by_pixel, by_lens)
    at = Projections(
        cameras, tracks.image_of, local, exposed, pixels, by_pixel if by_lens is None else by_lens, by_local
    )
    parts = [block.jacobian(at) for block in blocks] or [np.empty((count, 2, 0))]
    return Linearisation(whitened * robust[:, None], by_point, np.concatenate(parts, axis=2))


def eliminate(tracks: Tracks, linear: Linearisation, priors: list[Residuals], damping: float) -> Elimination:
    hessians, gradients = np.zeros((len(tracks), POINT_SIZE, POINT_SIZE)), np.zeros((len(tracks), POINT_SIZE))
    for values, jacobians in priors:
        if (jacobian := jacobians.get(Points)) is not None:
            own = sparse.bsr_array(jacobian.T @ jacobian, blocksize=(POINT_SIZE, POINT_SIZE))
            hessians[own.indices] += own.data
            gradients += (jacobian.T @ values).reshape(-1, POINT_SIZE)
    eliminated = Elimination(hessians, gradients, np.empty_like(linear.by_point))
    schur.eliminate_points(linear, tracks.starts, damping, eliminated)
    return eliminated


class ReducedSystem:
    """The normal equations of the parameter blocks, one after another, once the points are eliminated."""

    def __init__(
        self, cameras: CameraSet, tracks: Tracks, blocks: tuple[ParameterBlock, ...], threads: Threads
    ) -> None:
        self.blocks, self.threads, images = blocks, threads, len(cameras)
        self.starts = np.cumsum([0, *(block.size(cameras) for block in blocks)])
        own = zip((block.columns(cameras) for block in blocks), self.starts, strict=False)
        self.columns = np.hstack([np.where(columns < 0, -1, start + columns) for columns, start in own])
        self._indices, ones = (tracks.starts, tracks.point_of, tracks.image_of), np.ones(len(tracks.pixels))
        seen = sparse.csr_array((ones, tracks.image_of, tracks.starts), (len(tracks), images))
        covisible = sparse.triu(seen.T @ seen, format="csr")
        self._pattern = BlockPattern(
            covisible.indptr.astype(np.int64),
            covisible.indices.astype(np.int64),
            np.concatenate([[0], np.cumsum(tracks.observations_by_image(images))]),
            stable_order(tracks.image_of),
        )
        # Where each entry of each pair's block belongs. Images that share a parameter add up.
        size, firsts = self.starts[-1] + 1, np.repeat(np.arange(images), np.diff(covisible.indptr))
        self._slots = np.where(self.columns < 0, size - 1, self.columns)  # the last is for no parameter
        self._places = (size * self._slots[firsts, :, None] + self._slots[covisible.indices, None]).ravel()
        self._on_diagonal = firsts == covisible.indices
        self._is_dense = 2 * covisible.nnz > _DENSE_SHARE * images**2

    def of_observations(self, linear: Linearisation, eliminated: Elimination) -> tuple[Matrix, np.ndarray]:
        """Their Hessian and gradient."""
        (images, width), pattern = self.columns.shape, self._pattern
        blocks, gradients = np.zeros((len(pattern.block_columns), width, width)), np.zeros((images, width))

        def reduce(first: int) -> None:
            own, scratch = np.arange(first, images, self.threads.count), np.empty(images, np.int64)
            schur.reduce_images(own, linear, eliminated, pattern, *self._indices, scratch, blocks, gradients)

        self.threads.map(reduce, range(self.threads.count))
        blocks[self._on_diagonal] /= 2  # the transpose, added below, brings the other half
        size = self.starts[-1] + 1
        if self._is_dense:
            half = np.bincount(self._places, blocks.ravel(), size**2).reshape(size, size)[:-1, :-1]
        else:
            half = sparse.csr_array((blocks.ravel(), np.divmod(self._places, size)), (size, size))[:-1, :-1]
        return half + half.T, np.bincount(self._slots.ravel(), gradients.ravel(), size)[:-1]

    def of_priors(self, priors: list[Residuals]) -> tuple[np.ndarray, sparse.csr_array]:
        """Their residuals, one after another, and the Jacobian of those."""
        firsts = np.cumsum([0, *(len(prior.values) for prior in priors)])
        entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for prior, first in zip(priors, firsts, strict=False):
            for block, start in zip(self.blocks, self.starts, strict=False):
                if type(block) in prior.jacobians:
                    part = prior.jacobians[type(block)].tocoo()
                    entries.append((part.data, first + part.row, start + part.col))
        slopes, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        values = np.concatenate([[], *(prior.values for prior in priors)])
        return values, sparse.csr_array((slopes, (rows, columns)), (firsts[-1], self.starts[-1]))

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        for block, own in zip(self.blocks, np.split(step, self.starts[1:-1]), strict=True):
            cameras = block.stepped(cameras, own)
        return cameras


def _point_steps(
    tracks: Tracks, linear: Linearisation, eliminated: Elimination, image_steps: np.ndarray
) -> np.ndarray:
    steps = np.empty((len(tracks), POINT_SIZE))
    schur.step_points(linear, eliminated, tracks.starts, tracks.image_of, image_steps, steps)
    return steps
