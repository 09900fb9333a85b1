"""Weighing flows against the detector's positions, where no keypoint is held fixed.

A wrong match that bridges two tracks contradicts no other match: both tracks could move to satisfy it. Only
the detector speaks against that. So a first solve, with the whole prior and a narrow loss, finds the matches
that would take too many keypoints too far, and a second one solves without them.
"""

from collections.abc import Callable

import numpy as np

from mvref.flow import LEAST_VARIANCE, Flows, detector_variance
from mvref.graph import MatchGraph
from mvref.keypoints.multiview.solver import Problem, squared_residuals

Solver = Callable[[Problem, np.ndarray], np.ndarray]

_LEAST_DETECTOR_VARIANCE = 1.0  # squared working pixels; even a precise detector has a long tail
_SAMPLE = 100_000  # matches, for the detector's variance

# Residuals here are weighted by the flow's information, so they are pixels only at a confidence of 1.
_SCREENING_SCALE = 0.2  # of the first solve's loss: three standard deviations
_LARGEST_RESIDUAL = 2.0  # of a match that is kept

# The second solve takes a share of the detector's information. Where patches fit well, a track that is free
# to settle where its flows agree is the more precise for it. Where they fit badly, as on bare walls and thin
# structures, that freedom takes it off its surface. So the share falls steeply as the confidence rises.
_FULL_PRIOR_CONFIDENCE = 0.025  # a median expected error of 0.44 working pixels on each axis
_LEAST_PRIOR_SHARE = 0.01
_STEEPNESS = 4


def detector_information(graph: MatchGraph, flows: Flows, moved: np.ndarray | None) -> np.ndarray:
    """(N,) in the units of `Flows.information`. The variance is measured, and grows with the radius."""
    relative = np.ones(len(graph.points), np.float32)
    if graph.scales is not None and np.isfinite(graph.scales).any():
        relative = np.nan_to_num(graph.scales / np.nanmedian(graph.scales), nan=1.0)
    aligned = np.flatnonzero(flows.confidence[:, 0] > 0)
    sample = aligned[:: len(aligned) // _SAMPLE + 1]
    u, v = graph.edges[sample].T
    errors = flows.offsets[sample, 0, 1, 1].astype(float) + (0 if moved is None else moved[v] - moved[u])
    variance = detector_variance(errors / np.sqrt(relative[u] + relative[v])[:, None])
    return LEAST_VARIANCE / np.maximum(variance * relative, _LEAST_DETECTOR_VARIANCE).astype(float)


def prior_share(flows: Flows) -> float:
    """How much of the detector's information the second solve takes."""
    confidence = flows.confidence[:: len(flows) // _SAMPLE + 1]
    typical = float(np.median(confidence[confidence > 0])) if confidence.any() else 1.0
    return float(np.clip((_FULL_PRIOR_CONFIDENCE / typical) ** _STEEPNESS, _LEAST_PRIOR_SHARE, 1))


def solve_with_priors(problem: Problem, share: float, solve: Solver) -> np.ndarray:
    """The shifts for a problem whose metrics are the flows' information, and whose priors the detector's."""
    # Each match counts in both directions, so the prior counts twice too.
    screening = problem._replace(prior=2 * problem.prior, intra_scale=_SCREENING_SCALE)
    shifts = solve(screening, np.zeros_like(problem.detections))
    kept = squared_residuals(screening, shifts).min(axis=1, keepdims=True) < _LARGEST_RESIDUAL**2

    # The scale of the loss is in pixels along each flow's best direction, so its weight moves outside.
    xx, xy, yy = np.moveaxis(problem.metrics, -1, 0)
    strongest = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
    final = problem._replace(
        weights=problem.weights * strongest * kept,
        metrics=problem.metrics / np.maximum(strongest, 1e-12)[..., None],
        prior=share * screening.prior,
        # Where patches fit well, a smaller residual already marks a match as wrong.
        intra_scale=problem.intra_scale * share ** (1 / _STEEPNESS),
    )
    return solve(final, shifts)
