"""Guessing a match's local 2 x 2 warp from the matches around it.

This is what copes with rotation and scale when keypoints have no shape. Only the warp is guessed here.
Positions always come from the pixels.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step

NEIGHBOURS = 12
_TOLERANCE = 2.0  # pixels by which a neighbour may miss
_TOLERANCE_PER_PIXEL = 0.24  # and how that grows with its distance

Shape = tuple[float, float, float, float]  # a 2 x 2 matrix, row by row


class Neighbours(NamedTuple):
    """The offsets from one match to those around it: (x, y) in the first image, and (u, v) in the second."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    v: np.ndarray
    precision: np.ndarray  # 1 / tolerance^2


def nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """(Q, min(count, N)) indices of the points nearest to each query, the nearest first."""
    order = np.argsort(points[:, 1], kind="stable")
    found = np.zeros((len(queries), min(count, len(points))), np.int64)
    if found.size:
        starts = np.searchsorted(points[order, 1], queries[:, 1])
        _sweep(points[order], np.ascontiguousarray(queries), starts, found, np.empty(found.shape[1]))
    return order[found]


def local_warps(points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M, 2, 2) robust fits to each match's neighbours; NaN where too few of them agree."""
    warps = np.full((len(points0), 2, 2), np.nan)
    around = nearest(points0, points0, NEIGHBOURS + 1)
    _fit_all(points0, points1, around, warps, Neighbours(*np.empty((5, NEIGHBOURS + 1))))
    return warps


def guess_shapes(points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M, 2, 2) `local_warps`, and their median where there is none."""
    shapes = local_warps(points0, points1)
    guessed = np.isfinite(shapes[:, 0, 0])
    shapes[~guessed] = np.median(shapes[guessed], axis=0) if guessed.any() else np.eye(2)
    return shapes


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
def _agreement(near: Neighbours, n: int, shape: Shape) -> float:
    """From 1 if the shape takes neighbour n to its match, down to 0."""
    a, b, c, d = shape
    dx, dy = a * near.x[n] + b * near.y[n] - near.u[n], c * near.x[n] + d * near.y[n] - near.v[n]
    return max(0.0, 1 - (dx * dx + dy * dy) * near.precision[n])


@step
def _refit(near: Neighbours, count: int, shape: Shape) -> Shape:
    """Least squares over the neighbours that agree with a shape, held gently to that shape."""
    a, b, c, d = shape
    xx, xy, yy = 4.0, 0.0, 4.0
    ux, uy, vx, vy = xx * a, yy * b, xx * c, yy * d
    for n in range(count):
        w = _agreement(near, n, shape) * near.precision[n]
        x, y, u, v = near.x[n], near.y[n], near.u[n], near.v[n]
        xx, xy, yy = xx + w * x * x, xy + w * x * y, yy + w * y * y
        ux, uy, vx, vy = ux + w * u * x, uy + w * u * y, vx + w * v * x, vy + w * v * y
    inverse = 1 / (xx * yy - xy * xy)
    return (
        (ux * yy - uy * xy) * inverse,
        (uy * xx - ux * xy) * inverse,
        (vx * yy - vy * xy) * inverse,
        (vy * xx - vx * xy) * inverse,
    )


@inner_kernel
def _fit_all(
    points0: np.ndarray, points1: np.ndarray, around: np.ndarray, warps: np.ndarray, near: Neighbours
) -> None:
    """Each neighbour proposes a rotation and scale, which the others bend into an affine map and vote on."""
    for m in range(len(points0)):
        count = 0
        for n in around[m]:
            x, y = points0[n, 0] - points0[m, 0], points0[n, 1] - points0[m, 1]
            u, v = points1[n, 0] - points1[m, 0], points1[n, 1] - points1[m, 1]
            if 1 / 64 < (u * u + v * v) / (x * x + y * y) < 64:
                near.x[count], near.y[count], near.u[count], near.v[count] = x, y, u, v
                near.precision[count] = 1 / (_TOLERANCE + _TOLERANCE_PER_PIXEL * np.sqrt(u * u + v * v)) ** 2
                count += 1
        most_votes = 1.5 if count > 1 else 0.0
        for n in range(count - 1, -1, -1):
            x, y, u, v = near.x[n], near.y[n], near.u[n], near.v[n]
            cos, sin = (x * u + y * v) / (x * x + y * y), (x * v - y * u) / (x * x + y * y)
            shape = cos, -sin, sin, cos
            for _ in range(3):
                shape = _refit(near, count, shape)
            votes = 0.0
            for k in range(count):
                votes += _agreement(near, k, shape)
            a, b, c, d = shape
            if votes > most_votes and a * d > b * c:
                most_votes = votes
                warps[m, 0, 0], warps[m, 0, 1], warps[m, 1, 0], warps[m, 1, 1] = shape
            if most_votes > 0.8 * count:
                break
