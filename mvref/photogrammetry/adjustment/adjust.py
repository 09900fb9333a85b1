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
from mvref.photogrammetry.adjustment.problem import ParameterBlock, Problem, Projections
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


class Adjusted(NamedTuple):
    cameras: CameraSet
    tracks: Tracks
    summary: Summary


class _State(NamedTuple):
    cameras: CameraSet
    tracks: Tracks
    priors: np.ndarray  # their residuals
    cost: float


def adjust(
    cameras: CameraSet,
    tracks: Tracks,
    problem: Problem,
    scale: float,
    threads: Threads,
    iterations: int = 10,
    tolerance: float = 1e-3,
    hold_points: bool = False,
) -> Adjusted:
    """Minimise a Cauchy loss of this `scale`, until a step removes under `tolerance` of the cost."""
    if not len(tracks):
        return Adjusted(cameras, tracks, Summary("no observations", [0.0]))
    began, system = time.perf_counter(), ReducedSystem(cameras, tracks, problem.blocks, threads)
    by_priors = prior_jacobian(cameras, problem)
    of_priors = by_priors.T @ by_priors

    def evaluated(cameras: CameraSet, tracks: Tracks) -> _State:
        priors = problem.prior_residuals(cameras)
        costs = tracks.map_parts(lambda part, _: track_costs(cameras, part, scale).sum(), threads)
        return _State(cameras, tracks, priors, sum(costs) + priors @ priors)

    def stepped(state: _State, linear: Linearisation, damping: float) -> _State:
        eliminated = eliminate(tracks, linear, 1e12 if hold_points else damping)
        hessian, gradient = system.of_observations(linear, eliminated)
        solve = factorised(hessian + of_priors, damping * np.abs(hessian.diagonal()))
        step = -solve(gradient + by_priors.T @ state.priors)
        moves = _point_steps(tracks, linear, eliminated, np.append(step, 0)[system.columns])
        cameras = problem.stepped(state.cameras, step)
        return evaluated(cameras, replace(tracks, points=state.tracks.points + moves))

    def corrected(trial: _State, origin: _State, damping: float) -> _State:
        """Focal lengths and a survey's dome lie along curved valleys, so a long step ends up on the wall.

        Short steps lead back to the floor. They keep the origin's robust weights, as all seem outliers there.
        """
        weights = 1 / np.hypot(1, residual_lengths(origin.cameras, origin.tracks, threads) / scale)
        weighted = replace(tracks, whitening=tracks.whitening * weights[:, None, None])
        for _ in range(_CORRECTIONS):
            if origin.cost * (1 + tolerance) < trial.cost < np.inf:
                moved = replace(weighted, points=trial.tracks.points)
                linear = linearise(trial.cameras, moved, np.inf, problem.blocks, threads)
                trial = stepped(trial, linear, max(damping, _CORRECTION_DAMPING))
        return trial

    state = evaluated(cameras, tracks)
    costs, termination, damping, linear = [state.cost], "iteration limit", 1e-7, None
    for _ in range(iterations):
        linear = linear or linearise(state.cameras, state.tracks, scale, problem.blocks, threads)
        if not (trial := stepped(state, linear, damping)).cost < state.cost:
            linear = None  # the corrections need its memory
            trial = corrected(trial, state, damping)
        if not trial.cost < state.cost:
            damping = max(30 * damping, 1e-5)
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
    return Adjusted(state.cameras, state.tracks, Summary(termination, costs))


def residuals(cameras: CameraSet, tracks: Tracks, projections: np.ndarray | None = None) -> np.ndarray:
    """(N, 2) in standard deviations; NaN behind the camera."""
    projections = tracks.projections(cameras) if projections is None else projections
    errors = cameras.differences(tracks.image_of, projections, tracks.pixels)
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
    """Move the points alone. Each takes only the steps that lower its cost."""

    def fitted(part: Tracks, rows: slice) -> np.ndarray:
        points, costs, reach = part.points, track_costs(cameras, part, scale), np.ones((len(part), 1))
        for _ in range(iterations):
            linear = linearise(cameras, replace(part, points=points), scale, ())
            steps = _point_steps(part, linear, eliminate(part, linear), np.empty((len(cameras), 0)))
            trial_costs = track_costs(cameras, trial := replace(part, points=points + reach * steps), scale)
            better = (trial_costs <= costs)[:, None]
            points, costs = np.where(better, trial.points, points), np.fmin(costs, trial_costs)
            reach = np.where(better, 1, reach / 4)
        return points

    return replace(tracks, points=np.concatenate(tracks.map_parts(fitted, threads)))


def linearise(
    cameras: CameraSet,
    tracks: Tracks,
    scale: float,
    blocks: tuple[ParameterBlock, ...],
    threads: Threads = ONE_THREAD,
) -> Linearisation:
    """The weighted residuals and Jacobians. An observation that cannot be projected gets rows of zeros."""
    shape, width = tracks.pixels.shape, sum(block.columns(cameras).shape[1] for block in blocks)
    out = Linearisation(np.empty(shape), np.empty((*shape, POINT_SIZE)), np.empty((*shape, width)))

    def fill(part: Tracks, rows: slice) -> None:
        local = part.local_points(cameras)
        pixels, by_local, exposed, by_model = cameras.project_with_jacobians(part.image_of, local)
        whitened = residuals(cameras, part, pixels)
        robust = 1 / np.sqrt(1 + (whitened[:, 0] ** 2 + whitened[:, 1] ** 2) / scale**2)
        lost = np.flatnonzero(~np.isfinite(robust + by_local.reshape(-1, 6) @ np.ones(6)))
        robust[lost], whitened[lost], local[lost] = 0, 0, 0
        out.residuals[rows], by_pixel = whitened * robust[:, None], part.whitening * robust[:, None, None]
        schur.weigh(by_pixel, by_local)
        schur.by_points(by_local, part.image_of, cameras.cam_from_world, out.by_point[rows])
        if by_model is not None:
            schur.weigh(by_pixel, by_model)
            by_pixel = by_model
        if blocks:
            at = Projections(cameras, part.image_of, local, exposed, pixels, by_pixel, by_local)
            np.concatenate([block.jacobian(at) for block in blocks], axis=2, out=out.by_image[rows])

    tracks.map_parts(fill, threads)
    return out


def eliminate(tracks: Tracks, linear: Linearisation, damping: float = _LEAST_DAMPING) -> Elimination:
    shape = len(tracks), POINT_SIZE
    eliminated = Elimination(np.zeros((*shape, POINT_SIZE)), np.zeros(shape), np.empty_like(linear.by_point))
    schur.eliminate_points(linear, tracks.starts, damping, eliminated)
    return eliminated


def normal_equations(
    cameras: CameraSet, tracks: Tracks, problem: Problem, scale: float, threads: Threads
) -> tuple[Matrix, np.ndarray]:
    """The reduced camera system with the priors: J'J and J'r, of the problem's blocks one after another."""
    linear = linearise(cameras, tracks, scale, problem.blocks, threads)
    jacobian = prior_jacobian(cameras, problem)
    system = ReducedSystem(cameras, tracks, problem.blocks, threads)
    hessian, gradient = system.of_observations(linear, eliminate(tracks, linear))
    return hessian + jacobian.T @ jacobian, gradient + jacobian.T @ problem.prior_residuals(cameras)


def prior_jacobian(cameras: CameraSet, problem: Problem) -> sparse.csr_array:
    """The derivative of `problem.prior_residuals` by all its parameters."""
    starts = np.cumsum([0, *(block.size(cameras) for block in problem.blocks)])
    kinds, rows = [type(block) for block in problem.blocks], [sparse.csr_array((0, starts[-1]))]
    for block, weights, _ in problem.priors:
        part, first = sparse.csr_array(weights), starts[kinds.index(block)]
        rows.append(
            sparse.csr_array((part.data, first + part.indices, part.indptr), (part.shape[0], starts[-1]))
        )
    return sparse.vstack(rows, format="csr")


class ReducedSystem:
    """The normal equations of the parameter blocks, one after another, once the points are eliminated."""

    def __init__(
        self, cameras: CameraSet, tracks: Tracks, blocks: tuple[ParameterBlock, ...], threads: Threads
    ) -> None:
        self.threads, images = threads, len(cameras)
        self.starts = np.cumsum([0, *(block.size(cameras) for block in blocks)])
        each = zip((block.columns(cameras) for block in blocks), self.starts, strict=False)
        self.columns = np.hstack([np.where(columns < 0, -1, start + columns) for columns, start in each])
        self._indices = tracks.starts, tracks.point_of, tracks.image_of
        covisible = sparse.triu(tracks.covisibility(images), format="csr")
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
        """The Hessian and the gradient, without priors."""
        (images, width), pattern = self.columns.shape, self._pattern
        blocks, gradients = np.zeros((len(pattern.block_columns), width, width)), np.zeros((images, width))

        def reduce(first: int) -> None:
            some, scratch = np.arange(first, images, self.threads.count), np.empty(images, np.int64)
            schur.reduce_images(some, linear, eliminated, pattern, *self._indices, scratch, blocks, gradients)

        self.threads.map(reduce, range(self.threads.count))
        blocks[self._on_diagonal] /= 2  # the transpose, added below, brings the other half
        size = self.starts[-1] + 1
        if self._is_dense:
            half = np.bincount(self._places, blocks.ravel(), size**2).reshape(size, size)[:-1, :-1]
        else:
            half = sparse.csr_array((blocks.ravel(), np.divmod(self._places, size)), (size, size))[:-1, :-1]
        return half + half.T, np.bincount(self._slots.ravel(), gradients.ravel(), size)[:-1]


def _point_steps(
    tracks: Tracks, linear: Linearisation, eliminated: Elimination, image_steps: np.ndarray
) -> np.ndarray:
    steps = np.empty((len(tracks), POINT_SIZE))
    schur.step_points(linear, eliminated, tracks.starts, tracks.image_of, image_steps, steps)
    return steps
