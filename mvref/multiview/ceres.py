"""The paper's solver: Ceres, with sparse Cholesky on the normal equations.

pyceres has no Tukey or scaled loss, and calls back into Python for every residual, so this is far slower
than the default. It is here as a reference.
"""

import zlib  # noqa: F401  (must precede pyceres's relatives; see mvref.io.colmap_api)
from typing import Any

import numpy as np
import pyceres

from mvref.multiview.problem import Problem
from mvref.multiview.solver import MAX_ITERATIONS, interpolate, loss

PAPER_TOLERANCE = 1e-4


class _Edge(pyceres.CostFunction):
    """The residual r of one directed edge, and a third entry that brings its cost up to the robust loss.

    Ceres is handed sqrt(w) r with the loss's slope folded into w, which gives the right gradient. Both
    losses are concave, so the cost that this leaves out is never negative.
    """

    def __init__(self, field: np.ndarray, weight: float, scale: float, tukey: bool) -> None:
        super().__init__()
        self.set_num_residuals(3)
        self.set_parameter_block_sizes([2, 2])
        self.field, self.weight, self.scale, self.tukey = field, weight, scale, tukey

    def Evaluate(self, parameters: Any, residuals: Any, jacobians: Any) -> bool:
        (ux, uy), (vx, vy) = parameters
        tx, ty, xx, xy, yx, yy = interpolate(self.field, ux, uy)
        rx, ry = vx - ux - tx, vy - uy - ty
        squared = rx * rx + ry * ry
        value, slope = loss(squared, self.scale, self.tukey)
        root = (self.weight * slope) ** 0.5
        residuals[:] = root * rx, root * ry, max(self.weight * (value - slope * squared), 0.0) ** 0.5
        if jacobians is not None:
            for block, rows in zip(jacobians, ((-1 - xx, -xy, -yx, -1 - yy), (1, 0, 0, 1)), strict=True):
                if block is not None:
                    block[:] = [*(root * entry for entry in rows), 0, 0]
        return True


def solve(problem: Problem, start: np.ndarray, tolerance: float = PAPER_TOLERANCE) -> np.ndarray:
    """The (N, 2) shifts of a local minimum, reached from `start`."""
    options = pyceres.SolverOptions()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_NORMAL_CHOLESKY
    options.max_num_iterations = MAX_ITERATIONS
    options.function_tolerance = options.parameter_tolerance = tolerance
    options.gradient_tolerance = 1e-8
    options.logging_type = pyceres.LoggingType.SILENT
    options.num_threads = 1
    shifts = start.copy()
    for c in range(len(problem.node_starts) - 1):
        if problem.edge_starts[c] < problem.edge_starts[c + 1]:
            _solve_component(problem, c, shifts, options)
    return shifts


def _solve_component(problem: Problem, c: int, shifts: np.ndarray, options: Any) -> None:
    nodes = range(problem.node_starts[c], problem.node_starts[c + 1])
    blocks = [shifts[n] for n in nodes]
    terms = [
        (
            _Edge(problem.fields[e, d], float(problem.weights[e, d]), scale, bool(problem.inter[e])),
            [blocks[problem.ends[e, d]], blocks[problem.ends[e, 1 - d]]],
        )
        for e in range(problem.edge_starts[c], problem.edge_starts[c + 1])
        for scale in [problem.inter_scale if problem.inter[e] else problem.intra_scale]
        for d in range(2)
    ]
    terms += [
        (pyceres.factors.NormalPrior(np.zeros(2), np.eye(2) / problem.prior[n]), [block])
        for n, block in zip(nodes, blocks, strict=True)
        if problem.prior[n] > 0
    ]
    ceres = pyceres.Problem()
    for cost, parameters in terms:
        ceres.add_residual_block(cost, None, parameters)
    for n, block in zip(nodes, blocks, strict=True):
        if problem.fixed[n]:
            ceres.set_parameter_block_constant(block)
            continue
        for k in range(2):
            ceres.set_parameter_lower_bound(block, k, -problem.bound)
            ceres.set_parameter_upper_bound(block, k, problem.bound)
    pyceres.solve(options, ceres, pyceres.SolverSummary())
