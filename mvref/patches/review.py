"""The learned aligner's second opinion on a pair's hard matches.

`Review` chooses which the network looks at, and through which shapes, within a budget of time. `estimate`
goes from the network's odds for each shift, and the prior, to where a match lies and how surely.
"""

from typing import NamedTuple

import cv2
import numpy as np

from mvref.patches.correlation import STEPS, batches, cut_pairs, inverse
from mvref.patches.neighbours import Prior, consult_neighbours
from mvref.patches.network import SOURCE_SIDE, Layers, run_network
from mvref.patches.search import GOOD_MERIT, Fit, Search, keep_better

f32 = np.float32

_KEYPOINT_SPREAD = 2.5  # working pixels
_CHANCE_SPREAD = 4.0  # working pixels: a prediction that is no better says nothing
_NEIGHBOUR_SHARE = 0.9  # of the matches that have neighbours, those that move with them
_VARIANCE_SHARE = 0.3  # training pairs are harder than real ones; this puts the errors on affine's scale
_LEAST_EVIDENCE = 0.06  # a peak's probability by the pixels alone; chance gives 0.04
_SPREAD_SHARE = 0.55  # the scale of Student's distribution, for a mean error of 1
_STEPS = STEPS.T.astype(f32, order="C")
_ADJACENT = np.abs(STEPS[:, None] - STEPS).max(axis=2) <= 1
SURE = 0.8  # the probability that gives a match a say in its neighbours' priors
FITTED_SHAPE = 0.6  # the merit from which a fit's shape is a better start than the neighbours'
_LIKELY = 0.5  # the probability from which the network's shape is
_OTHER_SHAPE = 0.1  # a smaller change of shape is not worth another look
_FAVOUR = 3.0  # multiplies the odds of a corrected shape, and divides those of a blind guess
_DOUBTFUL_ODDS = 1e4  # below them, other tilts are tried
_PRECISE_SPREAD = 1.5  # working pixels: neighbours that agree so well can confirm an answer instead
_OFF_LINE = 8.0  # working pixels from its epipolar line, beyond which a keypoint is hardly the right one
# Looks for each match of the pair: by the end of the first round, of the other starts, and of all.
_BUDGETS = 0.48, 0.6, 0.68
_SPARE_MATCHES = 60  # are counted too, since a pair's images take time however few its matches
_LEAST_INLIERS = 10
_SAMPLE = 500  # matches that the epipolar geometry is fitted to
# How a surface may be stretched and sheared along the epipolar line, against one that faces both cameras.
TILTS = ((1, 0), (0.55, 0), (1.8, 0), (1, 0.5), (1, -0.5))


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


class EpipolarLines(NamedTuple):
    """A step d0 from a match's first point leads to a step d1 with `normals @ d1 == gradients @ d0`."""

    normals: np.ndarray  # (M, 2) of the lines in the second image, of unit length
    gradients: np.ndarray  # (M, 2)
    distances: np.ndarray  # (M,) of the second points from their lines

    def shapes(self, stretch: float, shear: float) -> np.ndarray:
        """(M, 2, 2). Across the line the geometry fixes a shape, and along it the surface's tilt does."""
        along0, along1 = (vectors[:, ::-1] * [1, -1] for vectors in (self.gradients, self.normals))
        free = stretch * along0 + shear * self.gradients
        return self.normals[:, :, None] * self.gradients[:, None] + along1[:, :, None] * free[:, None]


def epipolar_lines(
    points0: np.ndarray, points1: np.ndarray, voters: np.ndarray, tolerance: float
) -> EpipolarLines | None:
    """The lines by the (M,) bool `voters`; None unless most of them agree."""
    rows = np.flatnonzero(voters)[:: voters.sum() // _SAMPLE + 1]
    if len(rows) < _LEAST_INLIERS:
        return None
    sample = points0[rows], points1[rows]
    try:
        matrix, inliers = cv2.findFundamentalMat(*sample, cv2.USAC_FAST, tolerance, 0.99, 200)
    except cv2.error:  # it asserts that the points are not degenerate
        return None
    if matrix is None or inliers.sum() < max(_LEAST_INLIERS, len(rows) / 2):
        return None
    lines0, lines1 = points1 @ matrix[:2] + matrix[2], points0 @ matrix[:, :2].T + matrix[:, 2]
    lengths = np.linalg.norm(lines1[:, :2], axis=1, keepdims=True) + 1e-30
    lines0, lines1 = lines0 / lengths, lines1 / lengths
    distances = np.abs((lines1[:, :2] * points1).sum(axis=1) + lines1[:, 2])
    return EpipolarLines(lines1[:, :2], -lines0[:, :2], distances)


class Review:
    """The network's looks at one pair, on `levels`. A match that it has not looked at has odds of 0."""

    def __init__(
        self, layers: Layers, search: Search, points: np.ndarray, prior: Prior, levels: np.ndarray
    ) -> None:
        self.layers, self.search, self.points, self.prior, self.levels = layers, search, points, prior, levels
        count = len(points)
        self.found = Estimate(np.zeros((count, 2, 3)), np.zeros((count, 3)), *np.zeros((3, count)))
        self._seen_through, self._looks = prior.shapes.copy(), 0

    def run(self, fit: Fit, merit: np.ndarray, hard: np.ndarray) -> Estimate:
        """Look at the `hard` matches, given how grey levels fitted."""
        if not hard.any():
            return self.found
        found, zoom, everyone = self.found, self.search.zoom, np.arange(len(merit))
        good, keypoints = merit >= GOOD_MERIT, self.prior.keypoints
        shapes = np.where(merit[:, None, None] > FITTED_SHAPE, fit.shapes, self.prior.shapes)
        warps = np.dstack([shapes, np.where(good[:, None], fit.points, keypoints)])

        def geometry() -> EpipolarLines | None:
            return epipolar_lines(self.points, warps[:, :, 2], good & (self.prior.heard | ~hard), zoom)

        # Matches that their neighbours vouch for come first, the worst fits ahead; then the best of the rest.
        lines = geometry()
        vouched = 9 - merit + self.prior.deviation(everyone, fit.points)
        plausible = lines is None or (lines.distances < _OFF_LINE * zoom) | (merit > FITTED_SHAPE)
        others = plausible * (1 + merit.clip(0) + 0.2 * self.prior.votes)
        for rows in self._most_urgent(np.where(self.prior.heard, vouched, others) * hard, _BUDGETS[0]):
            evidence = self._look(rows, shapes)
            answers = estimate(evidence, self.prior, rows, zoom)
            good[rows], self._seen_through[rows] = answers.probability > SURE, shapes[rows]
            keep_better([warps], rows, [answers.warps], good[rows])
            self.prior = consult_neighbours(self.points, keypoints, warps, good, everyone[hard], zoom)
            keep_better(found, rows, estimate(evidence, self.prior, rows, zoom))

        prior, seen = self.prior, found.odds > 0
        urgency = np.where(seen, self._change(prior.shapes) * (found.probability < _LIKELY), ~good)
        self._look_again(urgency * prior.heard, _BUDGETS[1], prior.shapes, 1)
        if lines := lines or geometry():
            confirmed = prior.deviation(everyone, found.warps[:, :, 2]) < 0.3
            confirmed &= prior.spread < _PRECISE_SPREAD * zoom
            urgency = (seen & ~confirmed & (lines.distances < _OFF_LINE * zoom)) / (1 + lines.distances)
            for tilt in TILTS:
                doubtful = found.odds < _DOUBTFUL_ODDS
                self._look_again(urgency * doubtful, _BUDGETS[1], lines.shapes(*tilt), 1 / _FAVOUR)
        shapes = found.warps[:, :, :2].copy()
        self._look_again(self._change(shapes) * (found.probability > _LIKELY), _BUDGETS[2], shapes, _FAVOUR)
        return found

    def _look(self, rows: np.ndarray, shapes: np.ndarray) -> Evidence:
        starts = np.dstack([shapes[rows], (self.prior.keypoints[rows] + self.prior.predicted[rows]) / 2])
        return look(self.layers, self.search, self.points[rows], starts, self.levels[rows])

    def _look_again(self, urgency: np.ndarray, budget: float, shapes: np.ndarray, favour: float) -> None:
        for rows in self._most_urgent(urgency, budget):
            answers = estimate(self._look(rows, shapes), self.prior, rows, self.search.zoom)
            better = favour * answers.odds > self.found.odds[rows]
            keep_better((*self.found, self._seen_through), rows, (*answers, shapes[rows]), better)

    def _change(self, shapes: np.ndarray) -> np.ndarray:
        """(M,) above 0 where these shapes are worth another look."""
        return np.linalg.norm(shapes @ inverse(self._seen_through) - np.eye(2), axis=(1, 2)) - _OTHER_SHAPE

    def _most_urgent(self, urgency: np.ndarray, budget: float) -> list[np.ndarray]:
        """Batches of the rows with the highest urgencies above 0, as far as the budget goes."""
        left = int(budget * (len(urgency) + _SPARE_MATCHES)) - self._looks
        rows = np.argsort(-urgency, kind="stable")[: min(int((urgency > 0).sum()), left)]
        self._looks += len(rows)
        return batches(rows)
