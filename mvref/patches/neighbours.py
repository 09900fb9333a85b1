"""What the matches around a match, of which most may be wrong, say of its shape and its position.

This is what copes with rotation and scale when keypoints have no shape. The neighbours count for as much as
they agree with each other, so on cloth or water they count for nothing. They choose among what the pixels
offer, and can reject it. They never move a point.
"""

from typing import NamedTuple

import cv2
import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.patches.sampling import Warp

NEIGHBOURS = 12
_TOLERANCE = 2.0  # pixels by which a neighbour may disagree
_TOLERANCE_PER_PIXEL = 0.24  # and how that grows with its distance
_TRUSTED_VOTES = 2.5  # wrong matches seldom gather so many
_SURE_VOTES = 7.0  # with so many, a second opinion adds nothing
_CONSENSUS_TOLERANCE = 0.02  # of the points' extent
_CONSENSUS_SAMPLE = 1500
_LEAST_CONSENSUS = 6

# The prior, in working pixels.
REACH = 10.0  # an alignment that ends further from the keypoint has found something else
_LEAST_VOTES = 3.5
_LEAST_SPREAD = 0.5
_VETO_DISTANCE = 2.5  # and as many times the spread
_SHAPE_NEIGHBOURS = 5


class Neighbours(NamedTuple):
    """The offsets from one match to those around it: (x, y) in the first image, and (u, v) in the second."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    v: np.ndarray
    precision: np.ndarray  # 1 / tolerance^2


class Guess(NamedTuple):
    """What the neighbours say of each match. It is NaN where too few of them agree."""

    warps: np.ndarray  # (M, 2, 3): the shape, and the position in the second image
    votes: np.ndarray  # (M,) about how many agree; 0 if too few
    spread: np.ndarray  # (M,) their typical distance from the warp, in pixels


def nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """(Q, min(count, N)) indices of the points nearest to each query, the nearest first."""
    order = np.argsort(points[:, 1], kind="stable")
    found = np.zeros((len(queries), min(count, len(points))), np.int64)
    if found.size:
        starts = np.searchsorted(points[order, 1], queries[:, 1])
        _sweep(points[order], np.ascontiguousarray(queries), starts, found, np.empty(found.shape[1]))
    return order[found]


def ask_neighbours(
    points0: np.ndarray, points1: np.ndarray, rows: np.ndarray, voters: np.ndarray, locate: bool = False
) -> Guess:
    """Robust fits for the matches `rows`, each to the nearest others among the matches `voters`.

    A warp passes through its match. With `locate`, it goes where the neighbours put it instead.
    """
    guess = Guess(np.full((len(rows), 2, 3), np.nan), np.zeros(len(rows)), np.full(len(rows), np.nan))
    around = voters[nearest(points0[voters], points0[rows], NEIGHBOURS + 1)]
    near = Neighbours(*np.empty((5, NEIGHBOURS + 1)))
    _fit_all(np.hstack([points0, points1]), rows, around, locate, guess, near)
    return guess


def local_warps(points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M, 2, 2) shapes; NaN where too few neighbours agree. Doubtful matches ask only the trusted ones."""
    everyone = np.arange(len(points0))
    first = ask_neighbours(points0, points1, everyone, everyone)
    trusted, doubtful = first.votes >= _TRUSTED_VOTES, np.flatnonzero(first.votes < _SURE_VOTES)
    if 4 * trusted.sum() < len(trusted):
        trusted |= _consensus(points0, points1)
    second = ask_neighbours(points0, points1, doubtful, np.flatnonzero(trusted))
    taken = second.votes > first.votes[doubtful]
    first.warps[doubtful[taken]] = second.warps[taken]
    return first.warps[:, :, :2].copy()


def _consensus(points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M,) bool: the matches that roughly fit the pair's commonest similarity, if it has one."""
    if len(points0) < 2 * _LEAST_CONSENSUS:
        return np.zeros(len(points0), bool)
    tolerance = _CONSENSUS_TOLERANCE * np.ptp(np.percentile(points1, (2, 98), axis=0), axis=0).max()
    stride = len(points0) // _CONSENSUS_SAMPLE + 1
    sample0, sample1 = np.array([points0[::stride], points1[::stride]], np.float32)
    similarity, _ = cv2.estimateAffinePartial2D(sample0, sample1, None, cv2.RANSAC, tolerance, 3000, 0.95, 0)
    if similarity is None:
        return np.zeros(len(points0), bool)
    fits = np.hypot(*(points0 @ similarity[:, :2].T + similarity[:, 2] - points1).T) < 1.5 * tolerance
    return fits & (fits.sum() >= _LEAST_CONSENSUS)


@inner_kernel
def _sweep(
    points: np.ndarray, queries: np.ndarray, starts: np.ndarray, found: np.ndarray, distances: np.ndarray
) -> None:
    """Walk outwards through `points`, which are sorted by y, until no nearer one can follow."""
    last = len(distances) - 1
    for q in range(len(queries)):
        for k in range(last + 1):
            distances[k] = np.inf
        for offset in range(len(points)):
            open_sides = 0
            for n in (starts[q] + offset, starts[q] - offset - 1):
                if not 0 <= n < len(points):
                    continue
                dx, dy = points[n, 0] - queries[q, 0], points[n, 1] - queries[q, 1]
                open_sides += dy * dy < distances[last]
                distance, k = dx * dx + dy * dy, last
                if distance < distances[last]:
                    while k > 0 and distances[k - 1] > distance:
                        distances[k], found[q, k] = distances[k - 1], found[q, k - 1]
                        k -= 1
                    distances[k], found[q, k] = distance, n
            if open_sides == 0:
                break


@step
def _squared_residual(near: Neighbours, n: int, warp: Warp) -> float:
    dx = warp.a * near.x[n] + warp.b * near.y[n] + warp.x - near.u[n]
    dy = warp.c * near.x[n] + warp.d * near.y[n] + warp.y - near.v[n]
    return dx * dx + dy * dy


@step
def _agreement(near: Neighbours, n: int, warp: Warp, strictness: float) -> float:
    """From 1 if the warp takes neighbour n to its match, down to 0."""
    return max(0.0, 1 - _squared_residual(near, n, warp) * near.precision[n] * strictness)


@step
def _refit(near: Neighbours, count: int, warp: Warp, strictness: float, hold: float) -> Warp:
    """Least squares over the neighbours that agree with a warp, held gently to its shape.

    `hold` is the weight of its position.
    """
    total, sx, sy, su, sv = hold, 0.0, 0.0, hold * warp.x, hold * warp.y
    xx, xy, yy = 4.0 / strictness**2, 0.0, 4.0 / strictness**2
    ux, uy, vx, vy = xx * warp.a, yy * warp.b, xx * warp.c, yy * warp.d
    for n in range(count):
        w = _agreement(near, n, warp, strictness) * near.precision[n]
        x, y, u, v = near.x[n], near.y[n], near.u[n], near.v[n]
        total, sx, sy, su, sv = total + w, sx + w * x, sy + w * y, su + w * u, sv + w * v
        xx, xy, yy = xx + w * x * x, xy + w * x * y, yy + w * y * y
        ux, uy, vx, vy = ux + w * u * x, uy + w * u * y, vx + w * v * x, vy + w * v * y
    x, y = sx / total, sy / total
    xx, xy, yy = xx - sx * x, xy - sx * y, yy - sy * y
    ux, uy, vx, vy = ux - su * x, uy - su * y, vx - sv * x, vy - sv * y
    inverse = 1 / (xx * yy - xy * xy)
    a, b = (ux * yy - uy * xy) * inverse, (uy * xx - ux * xy) * inverse
    c, d = (vx * yy - vy * xy) * inverse, (vy * xx - vx * xy) * inverse
    return Warp(a, b, su / total - a * x - b * y, c, d, sv / total - c * x - d * y)


@step
def _vote(near: Neighbours, count: int) -> tuple[Warp, float]:
    """Each neighbour proposes a rotation and scale, which the others bend into an affine map and vote on."""
    best, most_votes = Warp(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan), 1.5 if count > 1 else 0.0
    for n in range(count - 1, -1, -1):
        x, y, u, v = near.x[n], near.y[n], near.u[n], near.v[n]
        cos, sin = (x * u + y * v) / (x * x + y * y), (x * v - y * u) / (x * x + y * y)
        warp, votes = Warp(cos, -sin, 0.0, sin, cos, 0.0), 0.0
        for refits in range(4):
            if refits:
                warp = _refit(near, count, warp, 1.0, 1e12)
            votes = 0.0
            for k in range(count):
                votes += _agreement(near, k, warp, 1.0)
            if votes < 1.001:  # nobody seconds it
                break
        if votes > most_votes and warp.a * warp.d > warp.b * warp.c:
            best, most_votes = warp, votes
        if most_votes > 0.7 * count:
            break
    return best, 0.0 if np.isnan(best.a) else most_votes


@step
def _locate(near: Neighbours, count: int, warp: Warp) -> tuple[Warp, float]:
    """Free the position, and listen to ever closer agreement. Returns the spread too."""
    for strictness in (1.0, 1.0, 3.0, 8.0, 20.0):
        warp = _refit(near, count, warp, strictness, 1e-5)
    total = distances = 0.0
    for n in range(count):
        w = _agreement(near, n, warp, 1.0)
        total, distances = total + w, distances + w * np.sqrt(_squared_residual(near, n, warp))
    return warp, distances / max(total - 3, 0.1)  # three neighbours fit any warp


@inner_kernel
def _fit_all(
    matches: np.ndarray, rows: np.ndarray, around: np.ndarray, locate: bool, guess: Guess, near: Neighbours
) -> None:
    for row in range(len(rows)):
        count, match = 0, matches[rows[row]]
        for n in around[row]:
            x, y = matches[n, 0] - match[0], matches[n, 1] - match[1]
            u, v = matches[n, 2] - match[2], matches[n, 3] - match[3]
            if 1 / 64 < (u * u + v * v) / (x * x + y * y) < 64:
                near.x[count], near.y[count], near.u[count], near.v[count] = x, y, u, v
                near.precision[count] = 1 / (_TOLERANCE + _TOLERANCE_PER_PIXEL * np.sqrt(u * u + v * v)) ** 2
                count += 1
        warp, guess.votes[row] = _vote(near, count)
        if locate and guess.votes[row]:
            warp, guess.spread[row] = _locate(near, count, warp)
        first, second = guess.warps[row, 0], guess.warps[row, 1]
        first[0], first[1], first[2] = warp.a, warp.b, warp.x + match[2]
        second[0], second[1], second[2] = warp.c, warp.d, warp.y + match[3]


class Prior(NamedTuple):
    """Where each match is expected, in pixels of the target's level 0."""

    keypoints: np.ndarray  # (M, 2)
    predicted: np.ndarray  # (M, 2) by the neighbours; the keypoint where they have no say
    spread: np.ndarray  # (M,) the error to expect of that; infinite where they have no say
    shapes: np.ndarray  # (M, 2, 2) by the neighbours' positions, or else as `typical_shapes`
    typical_shapes: np.ndarray  # (M, 2, 2) the median of the nearest neighbours' shapes
    votes: np.ndarray  # (M,) about how many neighbours agree with the match

    @property
    def heard(self) -> np.ndarray:
        """(M,) bool: the matches for which the neighbours have a say."""
        return np.isfinite(self.spread)

    def deviation(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From 0 for points at the prediction, to 1 at three times its spread and beyond."""
        return np.minimum(squared_distance(points, self.predicted[rows]) / (3 * self.spread[rows]) ** 2, 1)

    def contradicts(self, points: np.ndarray, zoom: float) -> np.ndarray:
        """(M,) bool: the points that are far from the prediction, and further than their keypoints."""
        allowed = np.square(_VETO_DISTANCE * np.maximum(self.spread, zoom))
        before, after = (squared_distance(one, self.predicted) for one in (self.keypoints, points))
        return after > np.maximum(allowed, before)


def consult_neighbours(
    points0: np.ndarray,
    keypoints: np.ndarray,
    warps: np.ndarray,
    good: np.ndarray,
    rows: np.ndarray,
    zoom: float,
) -> Prior:
    """The prior of `rows`, from the (M, 2, 3) `warps` of the `good` (M,) matches."""
    voters, shapes = np.flatnonzero(good), np.array(warps[:, :, :2])
    if len(voters) >= _SHAPE_NEIGHBOURS:
        around = shapes[voters[nearest(points0[voters], points0[rows], _SHAPE_NEIGHBOURS)]]
        shapes[rows] = np.sort(around, axis=1)[:, _SHAPE_NEIGHBOURS // 2]
    spread, votes = np.full(len(points0), np.inf), np.zeros(len(points0))
    prior = Prior(keypoints, keypoints.copy(), spread, shapes.copy(), shapes, votes)
    points1 = np.where(good[:, None], warps[:, :, 2], keypoints)
    guess = ask_neighbours(points0 / zoom, points1 / zoom, rows, voters, locate=True)
    prior.votes[rows] = guess.votes
    near = squared_distance(guess.warps[:, :, 2], keypoints[rows] / zoom) < (1.2 * REACH) ** 2
    heard = near & (guess.votes >= _LEAST_VOTES) & (np.linalg.det(np.nan_to_num(guess.warps[:, :, :2])) > 0)
    rows, found = rows[heard], guess.warps[heard]
    prior.shapes[rows], prior.predicted[rows] = found[:, :, :2], zoom * found[:, :, 2]
    prior.spread[rows] = zoom * (guess.spread[heard] + _LEAST_SPREAD)
    return prior


def squared_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.square(first[..., 0] - second[..., 0]) + np.square(first[..., 1] - second[..., 1])
