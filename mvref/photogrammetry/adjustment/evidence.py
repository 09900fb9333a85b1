"""Learning the spreads of priors from the observations, by maximising the evidence (MacKay, 1992)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvref.photogrammetry.adjustment.adjust import ReducedSystem, eliminate, linearise
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.factorisation import factorised
from mvref.photogrammetry.adjustment.problem import Prior, Problem, Residuals, diagonal
from mvref.threads import Threads

_UPDATES = 12
_SETTLED = 1.1  # the factor by which a spread may still want to change
_NEGLIGIBLE = 0.1  # degrees of freedom, below which a shrinking spread is as good as zero
_UNOBSERVED = 1e-6  # and below which nothing is known of it
_PROBES = 24  # random vectors, which estimate a trace
_TIGHTEST = 1e-3  # of the spread that a prior starts from


@dataclass(frozen=True)
class Learned:
    """`prior`, with all its standard deviations times `spread`."""

    prior: Prior
    spread: float = 1.0

    def residuals(self, cameras: CameraSet, tracks: Tracks) -> Residuals:
        values, jacobians = self.prior.residuals(cameras, tracks)
        return Residuals(
            values / self.spread, {block: part / self.spread for block, part in jacobians.items()}
        )


class Evidence(NamedTuple):
    priors: tuple[Learned, ...]
    freedoms: list[np.ndarray]  # for each residual of each prior, the share that the observations determine
    score: float  # Akaike's criterion, less the cost at the start: for choosing between models


def learn_spreads(
    cameras: CameraSet,
    tracks: Tracks,
    problem: Problem,
    learned: Sequence[Learned],
    scale: float,
    noise: float,
    threads: Threads,
) -> Evidence:
    """For priors that are to join `problem`. `noise` is the standard deviation of a whitened residual.

    The problem is linearised once. At the maximum, each prior's cost equals its degrees of freedom.
    """
    system, rng = ReducedSystem(cameras, tracks, problem.blocks, threads), np.random.default_rng(0)
    linear = linearise(cameras, tracks, scale, problem.blocks)
    fixed = [prior.residuals(cameras, tracks) for prior in problem.priors]
    hessian, gradient = system.of_observations(linear, eliminate(tracks, linear, fixed, 1e-9))
    values, jacobian = system.of_priors(fixed)
    hessian, damping = hessian + jacobian.T @ jacobian, 1e-10 * np.abs(hessian.diagonal())
    gradient += jacobian.T @ values

    parts = [replace(prior, spread=1.0).residuals(cameras, tracks) for prior in learned]
    values, jacobian = system.of_priors(parts)
    prior_of = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
    probes = sparse.block_diag([_probes(len(part.values), rng) for part in parts]).toarray()
    spreads = np.array([prior.spread for prior in learned])
    for _ in range(_UPDATES):
        weighted, offsets = diagonal(1 / spreads[prior_of]).tocsr() @ jacobian, values / spreads[prior_of]
        solve = factorised(hessian + weighted.T @ weighted, damping)
        step = -solve(gradient + weighted.T @ offsets)
        costs = np.bincount(prior_of, np.square(offsets + weighted @ step), len(parts)) / noise**2
        determined = (probes * (probes - weighted @ solve(weighted.T @ probes))).sum(axis=1)
        freedoms = np.maximum(np.bincount(prior_of, determined, len(parts)), 1e-9)
        factors = np.where(freedoms > _UNOBSERVED, np.sqrt(costs / freedoms), 1)
        if ((factors < _SETTLED) & ((factors > 1 / _SETTLED) | (freedoms < _NEGLIGIBLE))).all():
            break
        spreads = np.clip(spreads * factors, _TIGHTEST / noise, 1 / _TIGHTEST / noise)
    change = gradient @ step + offsets @ (offsets + weighted @ step)
    priors = tuple(
        replace(prior, spread=float(spread)) for prior, spread in zip(learned, spreads, strict=True)
    )
    each = [determined[prior_of == number] for number in range(len(parts))]
    return Evidence(priors, each, float(change + noise**2 * (2 * freedoms - costs).sum()))


def _probes(rows: int, rng: np.random.Generator) -> np.ndarray:
    """Columns z for which the sum of z' A z is the trace of A, or on average."""
    return np.eye(rows) if rows <= _PROBES else rng.choice([-1, 1], (rows, _PROBES)) / np.sqrt(_PROBES)
