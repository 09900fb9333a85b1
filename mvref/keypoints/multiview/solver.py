"""The least-squares problem, and its default solver: bounded Levenberg-Marquardt on reweighted residuals.

Each step is found by conjugate gradients straight from the edges, so time and memory grow linearly even
in a giant component. The residual of the edge from u to v is r = x_v - x_u - T(x_u), so its Jacobian is the
identity for x_v and -A for x_u, where A is the identity plus the Jacobian of the flow field T.
"""

from typing import NamedTuple

import numpy as np

from mvref.compiled import inner_kernel, step
from mvref.flow import GRID_SPACING

MAX_ITERATIONS = 100
TOLERANCE = 1e-4  # a step is the last if it lowers the cost by less than this share, or is shorter in pixels
_MAX_LINEAR_ITERATIONS = 30
_LINEAR_TOLERANCE = 3e-2  # of the residual, relative to the gradient


class Problem(NamedTuple):
    """Independent components, each a run of nodes and a run of edges. Minimise over the shifts x

        sum over directed edges u to v of  weight * loss(r' metric r),  where r = x_v - x_u - T_uv(x_u)
        + sum over nodes of  prior * |x - detection|^2

    with fixed nodes at zero and every coordinate within the bound.
    """

    node_starts: np.ndarray  # (C + 1,) int64
    edge_starts: np.ndarray  # (C + 1,) int64
    ends: np.ndarray  # (E, 2) int32, counted from the component's first node
    fields: np.ndarray  # (E, 2, 3, 3, 2) float32, as in Flows.offsets
    weights: np.ndarray  # (E, 2) float32
    metrics: np.ndarray  # (E, 2, 3) float32: xx, xy and yy; the identity in the paper
    inter: np.ndarray  # (E,) bool: Tukey loss if set, Cauchy if not
    fixed: np.ndarray  # (N,) bool
    prior: np.ndarray  # (N,) float64
    detections: np.ndarray  # (N, 2) float64: where the detector put each node, from where it is now
    intra_scale: float
    inter_scale: float
    bound: float


class Linearisation(NamedTuple):
    """One component's cost about a point. The gradient and the Hessian are halved."""

    gradient: np.ndarray  # (N, 2)
    diagonal: np.ndarray  # (N, 2) of the Gauss-Newton Hessian
    weights: np.ndarray  # (E, 2, 3) float32: each directed edge's metric, by its weight and its loss's slope
    jacobians: np.ndarray  # (E, 2, 4) float32: each directed edge's A, row by row


def solve(problem: Problem, start: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """The (N, 2) shifts of a local minimum, reached from `start`."""
    shifts, linear = start.copy(), empty_linearisation(problem)
    _solve_components(problem, shifts, linear, np.empty((6, *linear.gradient.shape)), tolerance)
    return shifts


def squared_residuals(problem: Problem, shifts: np.ndarray) -> np.ndarray:
    """(E, 2): each directed edge's squared residual under its metric, before the loss."""
    _measure_edges(problem, shifts, squared := np.empty((len(problem.ends), 2), np.float32))
    return squared


def empty_linearisation(problem: Problem) -> Linearisation:
    """A linearisation with room for the largest component."""
    nodes, edges = (np.diff(starts).max(initial=0) for starts in (problem.node_starts, problem.edge_starts))
    weights, jacobians = (np.empty((edges, 2, size), np.float32) for size in (3, 4))
    return Linearisation(np.empty((nodes, 2)), np.empty((nodes, 2)), weights, jacobians)


@inner_kernel
def _solve_components(
    problem: Problem, shifts: np.ndarray, linear: Linearisation, work: np.ndarray, tolerance: float
) -> None:
    """Minimise each component in place. `work` is (6, N, 2): a step, four for finding it, and a trial."""
    for component in range(len(problem.node_starts) - 1):
        x = shifts[problem.node_starts[component] : problem.node_starts[component + 1]]
        trial, damping = work[5, : len(x)], 1e-4
        cost = linearise(problem, component, x, linear)
        for _ in range(MAX_ITERATIONS):
            _solve_damped(problem, component, x, linear, damping, work)
            longest = 0.0
            for n in range(len(x)):
                for k in range(2):
                    trial[n, k] = min(max(x[n, k] + work[0, n, k], -problem.bound), problem.bound)
                    longest = max(longest, abs(trial[n, k] - x[n, k]))
            trial_cost = linearise(problem, component, trial, linear)
            settled = 0 <= cost - trial_cost < tolerance * cost
            if trial_cost <= cost:
                cost, damping = trial_cost, max(damping / 3, 1e-8)
                for n in range(len(x)):
                    x[n, 0], x[n, 1] = trial[n, 0], trial[n, 1]
            else:
                damping = max(damping * 10, 1e-2)
                linearise(problem, component, x, linear)
            if settled or longest < tolerance:
                break


@inner_kernel
def _measure_edges(problem: Problem, shifts: np.ndarray, out: np.ndarray) -> None:
    for component in range(len(problem.node_starts) - 1):
        x = shifts[problem.node_starts[component] :]
        for e in range(problem.edge_starts[component], problem.edge_starts[component + 1]):
            for direction in range(2):
                u, v = problem.ends[e, direction], problem.ends[e, 1 - direction]
                tx, ty = interpolate(problem.fields[e, direction], x[u, 0], x[u, 1])[:2]
                rx, ry = x[v, 0] - x[u, 0] - tx, x[v, 1] - x[u, 1] - ty
                out[e, direction] = _quadratic_form(problem.metrics[e, direction], rx, ry)


@step
def linearise(problem: Problem, component: int, x: np.ndarray, out: Linearisation) -> float:
    """The component's cost at x."""
    first_node, first_edge = problem.node_starts[component], problem.edge_starts[component]
    cost = 0.0
    for n in range(len(x)):
        prior = problem.prior[first_node + n]
        for k in range(2):
            distance = x[n, k] - problem.detections[first_node + n, k]
            cost += prior * distance * distance
            out.gradient[n, k], out.diagonal[n, k] = prior * distance, prior + 1e-12
    for e in range(first_edge, problem.edge_starts[component + 1]):
        scale = problem.inter_scale if problem.inter[e] else problem.intra_scale
        for direction in range(2):
            u, v = problem.ends[e, direction], problem.ends[e, 1 - direction]
            tx, ty, xx, xy, yx, yy = interpolate(problem.fields[e, direction], x[u, 0], x[u, 1])
            xx, yy = xx + 1, yy + 1
            rx, ry = x[v, 0] - x[u, 0] - tx, x[v, 1] - x[u, 1] - ty
            metric, strength = problem.metrics[e, direction], problem.weights[e, direction]
            value, slope = loss(_quadratic_form(metric, rx, ry), scale, problem.inter[e])
            cost += strength * value
            weight = out.weights[e - first_edge, direction]
            jacobian = out.jacobians[e - first_edge, direction]
            for k in range(3):
                weight[k] = strength * slope * metric[k]
            jacobian[0], jacobian[1], jacobian[2], jacobian[3] = xx, xy, yx, yy
            _add_transposed(out.gradient, u, v, weight, jacobian, rx, ry)
            out.diagonal[v, 0] += weight[0]
            out.diagonal[v, 1] += weight[2]
            out.diagonal[u, 0] += _quadratic_form(weight, xx, yx)
            out.diagonal[u, 1] += _quadratic_form(weight, xy, yy)
    return cost


@step
def _solve_damped(
    problem: Problem, component: int, x: np.ndarray, linear: Linearisation, damping: float, work: np.ndarray
) -> None:
    """Solve (Hessian + damping * its diagonal) solution = -gradient, for the coordinates that may move."""
    solution, preconditioner, residual, direction, product = work[0], work[1], work[2], work[3], work[4]
    gradient, diagonal, first_node = linear.gradient, linear.diagonal, problem.node_starts[component]
    size = 0.0
    for n in range(len(x)):
        for k in range(2):
            pressed = abs(x[n, k]) >= problem.bound and x[n, k] * gradient[n, k] < 0
            preconditioner[n, k] = 0.0 if problem.fixed[first_node + n] or pressed else 1 / diagonal[n, k]
            solution[n, k], residual[n, k] = 0.0, -gradient[n, k]
            direction[n, k] = preconditioner[n, k] * residual[n, k]
            size += direction[n, k] * residual[n, k]
    enough = size * _LINEAR_TOLERANCE**2
    for _ in range(_MAX_LINEAR_ITERATIONS):
        if not size > enough:
            break
        for n in range(len(x)):
            for k in range(2):
                product[n, k] = (problem.prior[first_node + n] + damping * diagonal[n, k]) * direction[n, k]
        add_hessian_product(problem, component, linear, direction, product)
        curvature = 0.0
        for n in range(len(x)):
            curvature += direction[n, 0] * product[n, 0] + direction[n, 1] * product[n, 1]
        length, previous, size = size / curvature, size, 0.0
        for n in range(len(x)):
            for k in range(2):
                solution[n, k] += length * direction[n, k]
                residual[n, k] -= length * product[n, k]
                size += preconditioner[n, k] * residual[n, k] * residual[n, k]
        for n in range(len(x)):
            for k in range(2):
                direction[n, k] = preconditioner[n, k] * residual[n, k] + size / previous * direction[n, k]


@step
def add_hessian_product(
    problem: Problem, component: int, linear: Linearisation, p: np.ndarray, out: np.ndarray
) -> None:
    """Add the edges' Gauss-Newton Hessian times p to `out`."""
    first_edge = problem.edge_starts[component]
    for e in range(first_edge, problem.edge_starts[component + 1]):
        for direction in range(2):
            u, v = problem.ends[e, direction], problem.ends[e, 1 - direction]
            jacobian = linear.jacobians[e - first_edge, direction]
            rx = p[v, 0] - jacobian[0] * p[u, 0] - jacobian[1] * p[u, 1]
            ry = p[v, 1] - jacobian[2] * p[u, 0] - jacobian[3] * p[u, 1]
            _add_transposed(out, u, v, linear.weights[e - first_edge, direction], jacobian, rx, ry)


@step
def _quadratic_form(matrix: np.ndarray, x: float, y: float) -> float:
    """The form of (x, y) under a positive semi-definite matrix, given as xx, xy and yy."""
    return max(matrix[0] * x * x + 2 * matrix[1] * x * y + matrix[2] * y * y, 0.0)


@step
def _add_transposed(
    out: np.ndarray, u: int, v: int, weight: np.ndarray, jacobian: np.ndarray, rx: float, ry: float
) -> None:
    """Add one edge's weighted, transposed Jacobian times (rx, ry)."""
    rx, ry = weight[0] * rx + weight[1] * ry, weight[1] * rx + weight[2] * ry
    out[v, 0] += rx
    out[v, 1] += ry
    out[u, 0] -= jacobian[0] * rx + jacobian[2] * ry
    out[u, 1] -= jacobian[1] * rx + jacobian[3] * ry


@step
def interpolate(field: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """A (3, 3, 2) field's value at (x, y), then its Jacobian row by row."""
    across, across_slope = _lagrange_weights(x)
    down, down_slope = _lagrange_weights(y)
    tx = ty = xx = xy = yx = yy = 0.0
    for row in range(3):
        for column in range(3):
            fx, fy = field[row, column, 0], field[row, column, 1]
            value = down[row] * across[column]
            by_x, by_y = down[row] * across_slope[column], down_slope[row] * across[column]
            tx, xx, xy = tx + value * fx, xx + by_x * fx, xy + by_y * fx
            ty, yx, yy = ty + value * fy, yx + by_x * fy, yy + by_y * fy
    return tx, ty, xx, xy, yx, yy


@step
def _lagrange_weights(position: float) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """The quadratic weights of the three grid lines, and their derivatives."""
    t = min(max(position / GRID_SPACING, -1.0), 1.0)
    slope = 1 / GRID_SPACING if abs(position) <= GRID_SPACING else 0.0
    weights = t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2
    return weights, ((t - 0.5) * slope, -2 * t * slope, (t + 0.5) * slope)


@step
def loss(squared: float, scale: float, tukey: bool) -> tuple[float, float]:
    """Tukey's or Cauchy's loss as Ceres defines them, and its derivative."""
    ratio = squared / (scale * scale)
    if tukey:
        rest = max(1 - ratio, 0.0)
        return scale * scale / 3 * (1 - rest * rest * rest), rest * rest
    return scale * scale * np.log1p(ratio), 1 / (1 + ratio)
