"""Where to look for each match: near its keypoint, and where its aligned neighbours put it.

The neighbours count for as much as they agree with each other, so on cloth or water they count for nothing.
They choose among what the pixels offer, and can reject it. They never move a point.
"""

from typing import NamedTuple

import numpy as np

from mvref.patches.neighbours import ask_neighbours, nearest

# Lengths are in working pixels.
REACH = 10.0  # an alignment that ends further from the keypoint has found something else
_LEAST_VOTES = 3.5
_LEAST_SPREAD = 0.5
_VETO_DISTANCE = 2.5  # and as many times the spread
_SHAPE_NEIGHBOURS = 5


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
