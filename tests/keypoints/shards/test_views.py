import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.keypoints.shards.plan import ViewCache, pair_order


def visit(pairs, count, capacity, threads=1):
    """Returns how many images were decoded, and the most that were held at once."""
    pairs = pairs[pair_order(pairs, np.full(count, 8), 8 * capacity)]
    made, held = [], []

    def load(image):
        made.append(weakref.ref(view := np.array([image], np.int64)))
        held.append(sum(reference() is not None for reference in made))
        return view

    cache = ViewCache(load, pairs, 8 * capacity)
    with ThreadPoolExecutor(threads) as pool:
        served = list(pool.map(lambda step: [int(view[0]) for view in cache.take(step)], range(len(pairs))))
    assert served == pairs.tolist()
    assert all(reference() is None for reference in made)
    return len(made), max(held)


@given(st.integers(0, 2**32).map(np.random.default_rng), st.integers(0, 12), st.integers(1, 4))
def test_every_pair_is_served_within_the_budget(rng, capacity, threads):
    pairs = rng.permutation(np.transpose(np.triu_indices(20, 1)))[: rng.integers(1, 190)]
    assert sorted(pair_order(pairs, np.full(20, 8), 8 * capacity)) == list(range(len(pairs)))
    assert visit(pairs, 20, capacity, threads)[1] <= capacity + 4 * threads


@pytest.mark.slow
def test_a_shuffled_sequence_decodes_few_images_twice():
    shuffled = np.random.default_rng(0).permutation(300)
    pairs = shuffled[np.array([(i, j) for i in range(300) for j in range(i + 1, min(i + 11, 300))])]
    assert visit(pairs, 300, capacity=30)[0] <= 330


def test_all_pairs_decode_each_image_once_for_each_block():
    assert visit(np.transpose(np.triu_indices(90, 1)), 90, capacity=33)[0] <= 90 + 61 + 31


def test_a_failed_decoding_reaches_every_thread_that_needs_it():
    def load(image):
        raise OSError("unreadable")

    cache = ViewCache(load, np.array([[0, 1], [0, 2]]), 100)
    for step in range(2):
        with pytest.raises(OSError, match="unreadable"):
            cache.take(step)
