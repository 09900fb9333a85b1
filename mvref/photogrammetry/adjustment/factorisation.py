"""Solving the reduced camera system: as a dense matrix, as a band with a border, or as a sparse matrix."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mvref.photogrammetry.adjustment.problem import diagonal

_SHARED = 4  # times the usual number of entries: such a row is of a parameter that many images share
_WIDEST_BAND = 25  # times the entries of the matrix
_WIDEST_BORDER = 100  # parameters

Matrix: TypeAlias = np.ndarray | sparse.csr_array
Solver = Callable[[np.ndarray], np.ndarray]


def factorised(hessian: Matrix, damping: np.ndarray) -> Solver:
    """A solver, with `damping` added to the diagonal. A parameter on which nothing depends stays at zero."""
    hessian = hessian + diagonal(damping + (hessian.diagonal() == 0))
    try:
        if isinstance(hessian, np.ndarray):
            return partial(linalg.cho_solve, linalg.cho_factor(hessian, overwrite_a=True))
        return _banded(sparse.csr_array(hessian)) or _sparse(hessian)
    except (linalg.LinAlgError, RuntimeError):  # rounding made it indefinite; more damping will follow
        return np.zeros_like


def _banded(hessian: sparse.csr_array) -> Solver | None:
    """A solver by banded Cholesky, or None if no order makes the band narrow.

    Paths and surveys have a narrow one, which LAPACK factorises many times as fast as SuperLU does the same
    matrix. Shared intrinsics would widen it to the whole, so they form a border, and are solved for last.
    """
    entries = np.diff(hessian.indptr)
    is_shared = entries > _SHARED * np.median(entries[entries > 1] if entries.max() > 1 else 1)
    inner, border = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
    if len(border) > _WIDEST_BORDER:  # as when only a few of the images see anything
        return None
    block = hessian[inner][:, inner] if len(border) else hessian
    order = reverse_cuthill_mckee(block, symmetric_mode=True)
    ranks, inner = np.argsort(order).astype(np.int32), inner[order]
    columns = ranks[block.indices]
    below = np.repeat(ranks, np.diff(block.indptr)) - columns
    if (int(below.max()) + len(border)) * len(inner) > _WIDEST_BAND * hessian.nnz:
        return None
    band, lower = np.zeros((below.max() + 1, len(inner)), order="F"), below >= 0
    band[below[lower], columns[lower]] = block.data[lower]
    del block, columns, below, lower
    factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    solve_band = partial(linalg.cho_solve_banded, (factor, True), check_finite=False)
    rows = hessian[border].toarray()
    coupling = solve_band(rows[:, inner].T) if len(border) else np.empty((len(inner), 0))
    corner = rows[:, border] - rows[:, inner] @ coupling

    def solve(right: np.ndarray) -> np.ndarray:
        solution = np.empty_like(right)
        solution[border] = np.linalg.solve(corner, right[border] - coupling.T @ right[inner])
        solution[inner] = solve_band(right[inner]) - coupling @ solution[border]
        return np.nan_to_num(solution)

    return solve


def _sparse(hessian: sparse.sparray) -> Solver:
    settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = splu(hessian.tocsc(), **settings)
    return lambda right: np.nan_to_num(factors.solve(right))
