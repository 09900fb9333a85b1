"""From the network's odds for each shift, and the prior, to where a match lies and how surely."""

from typing import NamedTuple

import numpy as np

from mvref.patches.correlation import STEPS, cut_pairs
from mvref.patches.network import SOURCE_SIDE, Layers, run_network
from mvref.patches.prior import Prior
from mvref.patches.search import Search

f32 = np.float32

_KEYPOINT_SPREAD = 2.5  # working pixels
_CHANCE_SPREAD = 4.0  # working pixels: a prediction that is no better says nothing
_NEIGHBOUR_SHARE = 0.9  # of the matches that have neighbours, those that move with them
_VARIANCE_SHARE = 0.3  # training pairs are harder than real ones; this puts the errors on affine's scale
_LEAST_EVIDENCE = 0.06  # a peak's probability by the pixels alone; chance gives 0.04
_SPREAD_SHARE = 0.55  # the scale of Student's distribution, for a mean error of 1
_STEPS = STEPS.T.astype(f32, order="C")
_ADJACENT = np.abs(STEPS[:, None] - STEPS).max(axis=2) <= 1


class Evidence(NamedTuple):
    """What the network made of some matches."""

    outputs: np.ndarray  # (M, OUTPUTS, SHIFTS^2)
    warps: np.ndarray  # (M, 2, 3) the shapes that the patches were cut through, and their centres
    pixels: np.ndarray  # (M, 1) the size of their pixels


class Estimate(NamedTuple):
    """The likeliest peak of each match, in pixels of the target's level 0."""

    warps: np.ndarray  # (M, 2, 3)
    covariance: np.ndarray  # (M, 3) xx, xy and yy
    odds: np.ndarray  # (M,) of this peak, against no match within reach
    probability: np.ndarray  # (M,) against that and the other peaks
    risk: np.ndarray  # (M,) the probability that it is over a pixel further from the truth than the keypoint


def look(
    layers: Layers, search: Search, points: np.ndarray, warps: np.ndarray, levels: np.ndarray
) -> Evidence:
    pairs = cut_pairs(search.source, search.target, points, warps, levels, SOURCE_SIDE)
    return Evidence(run_network(layers, pairs), np.dstack([warps[:, :, :2], pairs.centres]), pairs.pixels)


def estimate(evidence: Evidence, prior: Prior, rows: np.ndarray, zoom: float) -> Estimate:
    """The prior of `rows` chooses among the peaks. Within the chosen one, only the pixels count."""
    outputs, centres, pixels = evidence.outputs, evidence.warps[:, :, 2], evidence.pixels

    def squared_distances(points: np.ndarray) -> np.ndarray:
        """(M, SHIFTS^2) from each shift, in the patch's pixels."""
        x, y = ((points - centres) / pixels).T.astype(f32)[:, :, None]
        return np.square(_STEPS[0] - x) + np.square(_STEPS[1] - y)

    def density(squared: np.ndarray, spread: float | np.ndarray) -> np.ndarray:
        """Student's, with 2 degrees of freedom."""
        variance = (np.square(spread / pixels) + 0.25).astype(f32)
        return variance / np.square(2 * variance + squared)

    from_keypoint, from_prediction = map(squared_distances, (prior.keypoints[rows], prior.predicted[rows]))
    heard = np.isfinite(prior.spread[rows, None])
    support = density(from_prediction, _SPREAD_SHARE * np.where(heard, prior.spread[rows, None], 1))
    support /= density(from_prediction, _CHANCE_SPREAD * zoom)
    weights = density(from_keypoint, _KEYPOINT_SPREAD * zoom)
    weights *= 1 + f32(_NEIGHBOUR_SHARE) * heard * (support - 1)
    likelihood = np.exp(outputs[:, 0].clip(-40, 40))
    odds = likelihood * weights / weights.mean(axis=1, keepdims=True)
    adjacent = _ADJACENT[odds.argmax(axis=1)]
    peak, shares = (odds * adjacent).sum(axis=1), likelihood * adjacent
    evident = shares.sum(axis=1) > _LEAST_EVIDENCE * (1 + likelihood.sum(axis=1))
    shares /= shares.sum(axis=1, keepdims=True)

    means = (outputs @ shares[:, :, None])[:, :, 0]
    shift = means[:, 1:3] + shares @ _STEPS.T
    apart = outputs[:, 1:3] + _STEPS - shift[:, :, None]
    variance = np.exp(2 * means[:, 3, None, None].clip(-4, 4) - 2)
    covariance = (apart * shares[:, None]) @ apart.mT + variance * np.eye(2)
    correction = np.eye(2) + (means[:, 4:] / 4).clip(-0.45, 0.45).reshape(-1, 2, 2)
    warps = np.dstack([correction @ evidence.warps[:, :, :2], centres + pixels * shift])
    worse = np.sqrt(squared_distances(warps[:, :, 2])) > np.sqrt(from_keypoint) + 1
    total, rows_of_covariance = 1 + odds.sum(axis=1), covariance[:, [0, 0, 1], [0, 1, 1]] * pixels**2
    risk = (0.5 + (odds * worse).sum(axis=1)) / total  # with no match in reach, half of all moves harm
    return Estimate(warps, _VARIANCE_SHARE * rows_of_covariance, peak, evident * peak / total, risk)
