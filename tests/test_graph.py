import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mvref.graph import build_graph


def located_edges(graph):
    ends = zip(graph.node_images[graph.edges], graph.points[graph.edges], strict=True)
    return [tuple(sorted((graph.names[i], *point) for i, point in zip(*edge, strict=True))) for edge in ends]


@given(st.integers(0, 2**32).map(np.random.default_rng))
def test_edges_are_the_distinct_matches_between_finite_positions(rng):
    keypoints = {name: rng.choice([0.0, 1, 2, np.nan], (8, 2), p=[0.3, 0.3, 0.3, 0.1]) for name in "cab"}
    matches = {(a, b): rng.integers(0, 8, (rng.integers(6), 2)) for a in keypoints for b in keypoints}
    wanted = {
        tuple(sorted([(a, *keypoints[a][i]), (b, *keypoints[b][j])]))
        for (a, b), rows in matches.items()
        for i, j in rows
        if a != b and np.isfinite([keypoints[a][i], keypoints[b][j]]).all()
    }
    graph = build_graph(keypoints, matches)
    assert sorted(located_edges(graph)) == sorted(wanted)
    for name, nodes in zip(graph.names, graph.keypoint_nodes, strict=True):
        np.testing.assert_array_equal(graph.points[nodes[nodes >= 0]], keypoints[name][nodes >= 0])
    reversed_matches = {(b, a): rows[::-1, ::-1] for (a, b), rows in matches.items()}
    assert located_edges(build_graph(keypoints, reversed_matches)) == located_edges(graph)


def test_a_repeated_match_keeps_its_best_score_and_that_ones_shapes():
    keypoints = {"a": np.zeros((2, 2)), "b": np.ones((1, 2))}
    shapes = {"a": np.array([np.eye(2), [[0, -2], [2, 0]]]), "b": np.array([4 * np.eye(2)])}
    matches, scores = {("b", "a"): np.array([[0, 0], [0, 1]])}, {("b", "a"): np.array([0.25, 0.5])}
    graph = build_graph(keypoints, matches, scores, shapes)
    assert graph.similarity.tolist() == [0.5]
    assert graph.warps.tolist() == [[[0, 2], [-2, 0]]]
    assert graph.scales.tolist() == [2, 4]


def test_equally_good_repeats_give_one_warp_in_any_order():
    keypoints = {"a": np.zeros((2, 2)), "b": np.ones((1, 2))}
    shapes = {"a": np.array([np.eye(2), [[0, -2], [2, 0]]]), "b": np.array([4 * np.eye(2)])}
    rows = np.array([[0, 0], [1, 0]])
    one, other = (build_graph(keypoints, {("a", "b"): rows[::step]}, None, shapes) for step in (1, -1))
    np.testing.assert_array_equal(one.warps, other.warps)


def test_images_with_the_same_keypoints_are_ordered_by_their_pixels():
    keypoints, matches = dict.fromkeys("ab", np.ones((1, 2))), {("a", "b"): np.zeros((1, 2), int)}
    assert build_graph(keypoints, matches, fingerprint={"a": "2", "b": "1"}.get).names == ("b", "a")
