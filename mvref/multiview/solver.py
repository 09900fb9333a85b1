"""The default solver: bounded Levenberg-Marquardt on reweighted residuals, with sparse linear algebra.

Each step is found by conjugate gradients straight from the edges, so time and memory grow linearly even
in a giant component.
"""

import numpy as np

from mvref.compiled import inner_kernel
from mvref.flow import GRID_SPACING
from mvref.multiview.problem import Problem

MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # a step is the last if it lowers the cost by less than this share, or is shorter in pixels
_MAX_LINEAR_ITERATIONS = 30
_LINEAR_TOLERANCE = 3e-2  # of the residual, relative to the gradient


def solve(problem: Problem, start: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """The (N, 2) shifts of a local minimum, reached from `start`."""
    shifts = start.copy()
    vectors = np.empty((8, np.diff(problem.node_starts).max(initial=0), 2))
    linear = np.empty((np.diff(problem.edge_starts).max(initial=0), 2, 5), np.float32)
    _solve_components(problem, shifts, vectors, linear, tolerance)
    return shifts


@inner_kernel
def _basis(position: float) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """The quadratic Lagrange weights of the three grid lines, and their derivatives."""
    t = min(max(position / GRID_SPACING, -1.0), 1.0)
    slope = 1 / GRID_SPACING if abs(position) <= GRID_SPACING else 0.0
    return (t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2), (
        (t - 0.5) * slope,
        -2 * t * slope,
        (t + 0.5) * slope,
    )


@inner_kernel
def interpolate(field: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """A (3, 3, 2) field's value at (x, y), then its Jacobian row by row."""
    across, across_slope = _basis(x)
    down, down_slope = _basis(y)
    tx = ty = xx = xy = yx = yy = 0.0
    for row in range(3):
        for column in range(3):
            fx, fy = field[row, column, 0], field[row, column, 1]
            value = down[row] * across[column]
            by_x, by_y = down[row] * across_slope[column], down_slope[row] * across[column]
            tx, xx, xy = tx + value * fx, xx + by_x * fx, xy + by_y * fx
            ty, yx, yy = ty + value * fy, yx + by_x * fy, yy + by_y * fy
    return tx, ty, xx, xy, yx, yy


@inner_kernel
def loss(squared: float, scale: float, tukey: bool) -> tuple[float, float]:
    """Tukey's or Cauchy's loss as Ceres defines them, and its derivative."""
    ratio = squared / (scale * scale)
    if tukey:
        rest = max(1 - ratio, 0.0)
        return scale * scale / 3 * (1 - rest * rest * rest), rest * rest
    return scale * scale * np.log1p(ratio), 1 / (1 + ratio)


@inner_kernel
def _linearise(
    problem: Problem, c: int, x: np.ndarray, gradient: np.ndarray, diagonal: np.ndarray, linear: np.ndarray
) -> float:
    """The cost of component c at x. Fills half its gradient, and what `_multiply` needs of its Hessian."""
    first_node, first_edge = problem.node_starts[c], problem.edge_starts[c]
    cost = 0.0
    for n in range(len(x)):
        prior = problem.prior[first_node + n]
        for k in range(2):
            cost += prior * x[n, k] * x[n, k]
            gradient[n, k], diagonal[n, k] = prior * x[n, k], prior + 1e-12
    for e in range(first_edge, problem.edge_starts[c + 1]):
        scale = problem.inter_scale if problem.inter[e] else problem.intra_scale
        for direction in range(2):
            u, v = problem.ends[e, direction], problem.ends[e, 1 - direction]
            tx, ty, xx, xy, yx, yy = interpolate(problem.fields[e, direction], x[u, 0], x[u, 1])
            xx, yy = xx + 1, yy + 1
            rx, ry = x[v, 0] - x[u, 0] - tx, x[v, 1] - x[u, 1] - ty
            value, slope = loss(rx * rx + ry * ry, scale, problem.inter[e])
            cost += problem.weights[e, direction] * value
            w = problem.weights[e, direction] * slope
            row = linear[e - first_edge, direction]
            row[0], row[1], row[2], row[3], row[4] = w, xx, xy, yx, yy
            _scatter(gradient, u, v, row, rx, ry)
            diagonal[v, 0] += w
            diagonal[v, 1] += w
            diagonal[u, 0] += w * (xx * xx + yx * yx)
            diagonal[u, 1] += w * (xy * xy + yy * yy)
    return cost


@inner_kernel
def _scatter(out: np.ndarray, u: int, v: int, row: np.ndarray, rx: float, ry: float) -> None:
    """Add one edge's weighted, transposed Jacobian times (rx, ry)."""
    rx, ry = row[0] * rx, row[0] * ry
    out[v, 0] += rx
    out[v, 1] += ry
    out[u, 0] -= row[1] * rx + row[3] * ry
    out[u, 1] -= row[2] * rx + row[4] * ry


@inner_kernel
def _multiply(problem: Problem, c: int, linear: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """Add the edges' Gauss-Newton Hessian times p to `out`."""
    first_edge = problem.edge_starts[c]
    for e in range(first_edge, problem.edge_starts[c + 1]):
        for direction in range(2):
            u, v = problem.ends[e, direction], problem.ends[e, 1 - direction]
            row = linear[e - first_edge, direction]
            rx = p[v, 0] - row[1] * p[u, 0] - row[2] * p[u, 1]
            ry = p[v, 1] - row[3] * p[u, 0] - row[4] * p[u, 1]
            _scatter(out, u, v, row, rx, ry)


@inner_kernel
def _damped_step(
    problem: Problem, c: int, x: np.ndarray, vectors: np.ndarray, linear: np.ndarray, damping: float
) -> None:
    """Conjugate gradients with a diagonal preconditioner, which is zero where a coordinate is held."""
    gradient, diagonal, step, inverse = vectors[0], vectors[1], vectors[2], vectors[3]
    residual, direction, product = vectors[4], vectors[5], vectors[6]
    first_node = problem.node_starts[c]
    size = 0.0
    for n in range(len(x)):
        for k in range(2):
            pressed = abs(x[n, k]) >= problem.bound and x[n, k] * gradient[n, k] < 0
            inverse[n, k] = 0.0 if problem.fixed[first_node + n] or pressed else 1 / diagonal[n, k]
            step[n, k], residual[n, k] = 0.0, -gradient[n, k]
            direction[n, k] = inverse[n, k] * residual[n, k]
            size += direction[n, k] * residual[n, k]
    enough = size * _LINEAR_TOLERANCE**2
    for _ in range(_MAX_LINEAR_ITERATIONS):
        if not size > enough:
            break
        for n in range(len(x)):
            for k in range(2):
                product[n, k] = (problem.prior[first_node + n] + damping * diagonal[n, k]) * direction[n, k]
        _multiply(problem, c, linear, direction, product)
        curvature = 0.0
        for n in range(len(x)):
            curvature += direction[n, 0] * product[n, 0] + direction[n, 1] * product[n, 1]
        length, previous, size = size / curvature, size, 0.0
        for n in range(len(x)):
            for k in range(2):
                step[n, k] += length * direction[n, k]
                residual[n, k] -= length * product[n, k]
                size += inverse[n, k] * residual[n, k] * residual[n, k]
        for n in range(len(x)):
            for k in range(2):
                direction[n, k] = inverse[n, k] * residual[n, k] + size / previous * direction[n, k]


@inner_kernel
def _solve_components(
    problem: Problem, shifts: np.ndarray, vectors: np.ndarray, linear: np.ndarray, tolerance: float
) -> None:
    for c in range(len(problem.node_starts) - 1):
        x = shifts[problem.node_starts[c] : problem.node_starts[c + 1]]
        step, trial = vectors[2], vectors[7][: len(x)]
        damping = 1e-4
        cost = _linearise(problem, c, x, vectors[0], vectors[1], linear)
        for _ in range(MAX_ITERATIONS):
            _damped_step(problem, c, x, vectors, linear, damping)
            largest = 0.0
            for n in range(len(x)):
                for k in range(2):
                    trial[n, k] = min(max(x[n, k] + step[n, k], -problem.bound), problem.bound)
                    largest = max(largest, abs(trial[n, k] - x[n, k]))
            trial_cost = _linearise(problem, c, trial, vectors[0], vectors[1], linear)
            settled = 0 <= cost - trial_cost < tolerance * cost
            if trial_cost <= cost:
                cost, damping = trial_cost, max(damping / 3, 1e-8)
                for n in range(len(x)):
                    x[n, 0], x[n, 1] = trial[n, 0], trial[n, 1]
            else:
                damping = max(damping * 10, 1e-2)
                _linearise(problem, c, x, vectors[0], vectors[1], linear)
            if settled or largest < tolerance:
                break
