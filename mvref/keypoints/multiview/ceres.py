"""The paper's solver: Ceres, with sparse Cholesky on the normal equations.

pyceres has no Tukey or scaled loss, and calls back into Python for every residual, so this is far slower
than the default. It is here as a reference.
"""

import zlib  # noqa: F401  (before pyceres, for the reason in mvref.colmap_api)
from typing import Any

import numpy as np
import pyceres

from mvref.keypoints.multiview import solver
from mvref.keypoints.multiview.solver import Problem

_BOUND_ROUNDS = 10


class _Edge(pyceres.CostFunction):
    """One directed edge's whitened residual r, and a third entry that brings its cost up to the robust loss.

    Ceres is handed sqrt(w) r with the loss's slope folded into w, which gives the right gradient. Both
    losses are concave, so the cost that this leaves out is never negative.
    """

    def __init__(self, problem: Problem, e: int, direction: int) -> None:
        super().__init__()
        self.set_num_residuals(3)
        self.set_parameter_block_sizes([2, 2])
        self.field, self.tukey = problem.fields[e, direction].astype(float), bool(problem.inter[e])
        self.weight = float(problem.weights[e, direction])
        self.scale = problem.inter_scale if self.tukey else problem.intra_scale
        values, vectors = np.linalg.eigh(problem.metrics[e, direction, [[0, 1], [1, 2]]].astype(float))
        self.whitening = (vectors * np.sqrt(np.maximum(values, 0))).T

    def Evaluate(self, parameters: Any, residuals: np.ndarray, jacobians: Any) -> bool:
        (ux, uy), (vx, vy) = parameters
        tx, ty, xx, xy, yx, yy = solver.interpolate(self.field, ux, uy)
        rx, ry = self.whitening @ (vx - ux - tx, vy - uy - ty)
        squared = rx * rx + ry * ry
        value, slope = solver.loss(squared, self.scale, self.tukey)
        root = (self.weight * slope) ** 0.5
        residuals[:] = root * rx, root * ry, max(self.weight * (value - slope * squared), 0.0) ** 0.5
        if jacobians is not None:
            by_source = -self.whitening @ [[1 + xx, xy], [yx, 1 + yy]]
            for block, matrix in zip(jacobians, (by_source, self.whitening), strict=True):
                if block is not None:
                    block[:] = [*(root * matrix.flat[:]), 0, 0]
        return True


def solve(problem: Problem, start: np.ndarray, tolerance: float = solver.TOLERANCE) -> np.ndarray:
    """The (N, 2) shifts of a local minimum, reached from `start`."""
    options = pyceres.SolverOptions()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_NORMAL_CHOLESKY
    options.max_num_iterations, options.num_threads = solver.MAX_ITERATIONS, 1
    options.function_tolerance = options.parameter_tolerance = tolerance
    options.gradient_tolerance, options.logging_type = 1e-8, pyceres.LoggingType.SILENT
    shifts, linear = start.copy(), solver.empty_linearisation(problem)
    for c in np.flatnonzero(np.diff(problem.edge_starts)).tolist():
        x = shifts[nodes := slice(*problem.node_starts[c : c + 2])]
        held = fixed = np.repeat(problem.fixed[nodes, None], 2, axis=1)
        # Ceres stalls once a step runs into a bound, so coordinates pressed against one are held for a rerun.
        for _ in range(_BOUND_ROUNDS):
            _minimise(problem, c, x, held, options)
            if (pressed := np.abs(x) >= problem.bound).any():
                solver.linearise(problem, c, x, linear)
                pressed &= x * linear.gradient[: len(x)] < 0
            if np.array_equal(held, fixed | pressed):
                break
            held = fixed | pressed
    return shifts


def _minimise(problem: Problem, c: int, x: np.ndarray, held: np.ndarray, options: Any) -> None:
    """Move the shifts `x` of component `c`, but for the coordinates that are `held`."""
    blocks, ceres, costs = list(x), pyceres.Problem(), []  # pyceres does not keep the costs alive
    for e in range(*problem.edge_starts[c : c + 2]):
        for direction, (u, v) in enumerate((problem.ends[e], problem.ends[e, ::-1])):
            costs.append(_Edge(problem, e, direction))
            ceres.add_residual_block(costs[-1], None, [blocks[u], blocks[v]])
    for node, (block, still) in enumerate(zip(blocks, held, strict=True), start=problem.node_starts[c]):
        if (weight := problem.prior[node]) > 0:
            costs.append(pyceres.factors.NormalPrior(problem.detections[node], np.eye(2) / weight))
            ceres.add_residual_block(costs[-1], None, [block])
        if still.all():
            ceres.set_parameter_block_constant(block)
            continue
        if still.any():
            ceres.set_manifold(block, pyceres.SubsetManifold(2, [int(still.argmax())]))
        for k in range(2):
            ceres.set_parameter_lower_bound(block, k, -problem.bound)
            ceres.set_parameter_upper_bound(block, k, problem.bound)
    pyceres.solve(options, ceres, pyceres.SolverSummary())
