import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mvref.photogrammetry.adjustment import factorisation
from mvref.photogrammetry.adjustment.factorisation import factorised


def normal_equations(rng, size, shared, widest):
    """Of a ring of parameters in a random order, with some that every residual depends on, and one unused."""
    jacobian = np.zeros((3 * size, size + shared + 1))
    for row, values in enumerate(jacobian):
        values[(row + rng.integers(widest, size=3)) % size] = rng.normal(size=3)
        values[size : size + shared] = rng.normal(size=shared)
    jacobian = rng.permutation(jacobian, axis=1)
    return jacobian.T @ jacobian


@given(st.integers(0, 2**32 - 1).map(np.random.default_rng), st.integers(0, 3), st.sampled_from([0, 25]))
def test_every_way_gives_the_dense_solution(rng, shared, widest_band):
    hessian = normal_equations(rng, 120, shared, 5)
    right, damping = (
        rng.normal(size=(len(hessian), 2)) * hessian.any(axis=1)[:, None],
        1e-3 * hessian.diagonal(),
    )
    expected = np.linalg.lstsq(hessian + np.diag(damping), right)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorisation, "_WIDEST_BAND", widest_band)
        if widest_band:
            patch.delattr(factorisation, "_sparse")
        for matrix in (hessian, sparse.csr_array(hessian)):
            solve = factorised(matrix, damping)
            np.testing.assert_allclose(solve(right), expected, atol=1e-7)
            np.testing.assert_allclose(solve(right[:, 0]), expected[:, 0], atol=1e-7)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_an_indefinite_system_gives_no_step(form):
    assert not factorised(form([[1.0, 2], [2, 1]]), np.zeros(2))(np.ones(2)).any()
