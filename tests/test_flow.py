import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mvref.flow import LEAST_VARIANCE, Flows


@given(st.integers(0, 2**32).map(np.random.default_rng))
def test_information_is_the_inverse_of_the_covariance_with_a_floor(rng):
    root, flows = rng.normal(0, 0.3, (2, 2)), Flows.zeros(1)
    flows.confidence[:], flows.covariance[:] = 0.5, (root @ root.T)[[0, 0, 1], [0, 1, 1]]
    wanted = np.linalg.inv(np.eye(2) + root @ root.T / LEAST_VARIANCE)
    np.testing.assert_allclose(flows.information[0, 0], wanted[[0, 0, 1], [0, 1, 1]], rtol=0.05, atol=1e-3)


def test_without_a_covariance_it_is_the_confidence_and_without_confidence_it_is_nothing():
    flows = Flows(np.zeros((1, 2, 3, 3, 2)), np.array([[0.25, 0]]))
    flows.covariance[0, 1] = 1, 0, 1
    assert flows.information.tolist() == [[[0.25, 0, 0.25], [0, 0, 0]]]
