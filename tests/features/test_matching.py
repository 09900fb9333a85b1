import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.features import matching
from mvref.features.matching import match_descriptors


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


@pytest.mark.parametrize("gpu", [None, "cpu"])
@given(st.integers(0, 999), st.sampled_from([None, 0.8]), st.sampled_from([None, 0.85]))
def test_blocks_agree_with_the_whole_distance_matrix(gpu, seed, max_ratio, min_similarity):
    rng = np.random.default_rng(seed)
    a, b = (unit(rng.normal(size=(rng.integers(2, 60), 5))) for _ in range(2))
    distance, expected = np.linalg.norm(a[:, None] - b, axis=2), {}
    for i, j in enumerate(distance.argmin(axis=1)):
        ratio = distance[i, j] / min(np.sort(distance[i])[1], np.sort(distance[:, j])[1])
        if (
            distance[:, j].argmin() == i
            and ratio <= (max_ratio or 1)
            and a[i] @ b[j] >= (min_similarity or -1)
        ):
            expected[i, j] = a[i] @ b[j], ratio
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "BLOCK", 100)
        found = match_descriptors(a, b, max_ratio, min_similarity, gpu)
    assert list(map(tuple, found.indices)) == list(expected)
    assert np.allclose(
        np.c_[found.scores, found.ratios], np.reshape(list(expected.values()), (-1, 2)), atol=1e-3
    )


def test_one_descriptor_matches_and_none_does_not():
    one = unit(np.ones((1, 4)))
    assert match_descriptors(one, one, 0.8).indices.tolist() == [[0, 0]]
    assert match_descriptors(one, one[:0], 0.8).indices.shape == (0, 2)


def test_exact_copies_are_ambiguous():
    twins = unit(np.ones((2, 4)))
    assert not len(match_descriptors(twins[:1], twins, 0.8))
