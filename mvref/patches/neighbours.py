"""Guessing a match's local 2 x 2 warp from the matches around it.

This is what copes with rotation and scale when keypoints have no shape. Only the warp is guessed here.
Positions always come from the pixels.
"""

import numpy as np

from mvref.compiled import inner_kernel

NEIGHBOURS = 12
_TOLERANCE = 2.0  # pixels by which a neighbour may miss, plus a share of its distance
_SHARE = 0.12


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
    _fit_all(points0, points1, around, warps, np.empty((5, NEIGHBOURS + 1)))
    return warps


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


@inner_kernel
def _agreement(arms: np.ndarray, n: int, a: float, b: float, c: float, d: float) -> float:
    """From 1 if the warp [[a, b], [c, d]] takes neighbour n to its match, down to 0."""
    dx, dy = a * arms[0, n] + b * arms[1, n] - arms[2, n], c * arms[0, n] + d * arms[1, n] - arms[3, n]
    return max(0.0, 1 - (dx * dx + dy * dy) * arms[4, n])


@inner_kernel
def _refit(
    arms: np.ndarray, count: int, a: float, b: float, c: float, d: float
) -> tuple[float, float, float, float]:
    """Least squares over the neighbours that agree with a warp, held gently to that warp."""
    xx, xy, yy = 4.0, 0.0, 4.0
    ux, uy, vx, vy = xx * a, yy * b, xx * c, yy * d
    for n in range(count):
        w = _agreement(arms, n, a, b, c, d) * arms[4, n]
        x, y, u, v = arms[0, n], arms[1, n], arms[2, n], arms[3, n]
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
    points0: np.ndarray, points1: np.ndarray, around: np.ndarray, warps: np.ndarray, arms: np.ndarray
) -> None:
    """Each neighbour proposes a rotation and scale, which the others bend into an affine map and vote on."""
    for m in range(len(points0)):
        count = 0
        for n in around[m]:
            x, y = points0[n, 0] - points0[m, 0], points0[n, 1] - points0[m, 1]
            u, v = points1[n, 0] - points1[m, 0], points1[n, 1] - points1[m, 1]
            if 1 / 64 < (u * u + v * v) / (x * x + y * y) < 64:
                arms[0, count], arms[1, count], arms[2, count], arms[3, count] = x, y, u, v
                arms[4, count] = 1 / (_TOLERANCE + 2 * _SHARE * np.sqrt(u * u + v * v)) ** 2
                count += 1
        best = 1.5 if count > 1 else 0.0
        for n in range(count - 1, -1, -1):
            x, y, u, v = arms[0, n], arms[1, n], arms[2, n], arms[3, n]
            cos, sin = (x * u + y * v) / (x * x + y * y), (x * v - y * u) / (x * x + y * y)
            a, b, c, d = cos, -sin, sin, cos
            for _ in range(3):
                a, b, c, d = _refit(arms, count, a, b, c, d)
            votes = 0.0
            for k in range(count):
                votes += _agreement(arms, k, a, b, c, d)
            if votes > best and a * d > b * c:
                best = votes
                warps[m, 0, 0], warps[m, 0, 1], warps[m, 1, 0], warps[m, 1, 1] = a, b, c, d
            if best > 0.8 * count:
                break
