import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph

from mvref.keypoints.multiview.partition import (
    connected_components,
    cut_components,
    greedy_tracks,
    track_roots,
)


@st.composite
def graphs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    images = rng.integers(0, draw(st.integers(2, 8)), draw(st.integers(2, 80)), dtype=np.int32)
    edges = rng.integers(0, len(images), (draw(st.integers(0, 160)), 2), dtype=np.int32)
    edges = edges[images[edges[:, 0]] != images[edges[:, 1]]]
    return images, edges, rng.uniform(0.1, 1, len(edges))


@pytest.fixture(scope="module", params=["with pymetis", "without pymetis"])
def either_cut(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "with pymetis":
            pytest.importorskip("pymetis")
        else:
            patch.setitem(sys.modules, "pymetis", None)
        yield


def together(labels):
    return np.equal.outer(labels, labels)


@given(graphs())
def test_tracks_are_those_of_the_plain_greedy_rule(graph):
    images, edges, similarity = graph
    labels = np.arange(len(images))
    for u, v in edges[np.argsort(-similarity)]:
        if not set(images[labels == labels[u]]) & set(images[labels == labels[v]]):
            labels[labels == labels[v]] = labels[u]
    np.testing.assert_array_equal(together(greedy_tracks(*graph)), together(labels))


@given(graphs())
def test_each_track_has_one_root_and_it_is_the_best_connected(graph):
    _, edges, similarity = graph
    tracks = greedy_tracks(*graph)
    roots = np.flatnonzero(track_roots(tracks, edges, similarity))
    intra = tracks[edges[:, 0]] == tracks[edges[:, 1]]
    strength = np.array([similarity[intra & (edges == n).any(axis=1)].sum() for n in range(len(tracks))])
    assert sorted(tracks[roots]) == list(range(tracks.max() + 1))
    assert all(strength[root] >= strength[tracks == tracks[root]].max() - 1e-9 for root in roots)


@given(graphs())
def test_components_agree_with_scipy(graph):
    images, edges, similarity = graph
    wanted = csgraph.connected_components(coo_array((similarity, edges.T), (len(images),) * 2))[1]
    np.testing.assert_array_equal(together(connected_components(len(images), edges)), together(wanted))


@pytest.mark.usefixtures("either_cut")
@given(graphs(), st.integers(8, 40))
def test_cuts_keep_tracks_whole_and_touch_only_oversized_components(graph, limit):
    images, edges, similarity = graph
    tracks, whole = greedy_tracks(*graph), connected_components(len(images), edges)
    parts = cut_components(tracks, edges, similarity, limit)
    assert np.bincount(parts).max() <= limit
    assert together(parts)[together(tracks)].all()
    small = np.bincount(whole)[whole] <= limit
    np.testing.assert_array_equal(together(parts)[small], together(whole)[small])


@pytest.mark.usefixtures("either_cut")
def test_the_cut_takes_the_weak_link():
    ring = np.array([(n, (n + 1) % 6) for n in range(6)] + [(0, 3), (1, 4)], np.int32)
    edges = np.concatenate([ring, ring + 6, [[2, 8]]]).astype(np.int32)
    parts = cut_components(np.arange(12), edges, np.r_[np.ones(16), 0.2], limit=6)
    np.testing.assert_array_equal(together(parts), together(np.arange(12) // 6))
