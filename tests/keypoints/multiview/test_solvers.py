from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from mvref.benchmark.graph import plant
from mvref.flow import GRID, GRID_SPACING, Flows
from mvref.graph import build_graph
from mvref.keypoints.multiview import ceres, solve_graph, solver
from mvref.keypoints.multiview.solver import Problem
from mvref.options import PARTITIONS, MultiviewDefaults, Options
from tests.jacobians import assert_jacobian

rngs = st.integers(0, 2**32).map(np.random.default_rng)
PAPER = MultiviewDefaults()


def plain_flow(field, point):
    powers = np.vander([-GRID_SPACING, 0, GRID_SPACING])
    across, down = np.vander(np.clip(point, -GRID_SPACING, GRID_SPACING), 3) @ np.linalg.inv(powers)
    return np.einsum("r,c,rck->k", down, across, field)


def plain_cost(problem, x):
    cost = problem.prior @ ((x - problem.detections) ** 2).sum(axis=1)
    for ends, fields, weights, metrics, inter in zip(*problem[2:7], strict=True):
        for (u, v), field, weight, metric in zip((ends, ends[::-1]), fields, weights, metrics, strict=True):
            rx, ry = x[v] - x[u] - plain_flow(field, x[u])
            squared = metric @ [rx * rx, 2 * rx * ry, ry * ry]
            tukey, cauchy = problem.inter_scale**2, problem.intra_scale**2
            cost += weight * (
                tukey / 3 * (1 - max(1 - squared / tukey, 0) ** 3)
                if inter
                else cauchy * np.log1p(squared / cauchy)
            )
    return cost


def hard_problem(rng, prior=0.0):
    """Two tracks with bent flows, an outlier, inter edges, and a node that wants to pass the bound."""
    truth = rng.normal(0, 0.25, (10, 2))
    truth[[0, 5]], truth[4] = 0, (5, -0.5)
    clique = np.transpose(np.triu_indices(5, 1))
    ends = np.concatenate([clique, clique + 5, [[1, 6], [2, 7], [3, 8]]]).astype(np.int32)
    centres = truth[ends[:, 1]] - truth[ends[:, 0]]
    centres[[14, -1]] += (9, 7)
    fields = np.stack([centres, -centres], axis=1)[:, :, None, None] + rng.normal(
        0, 0.1, (len(ends), 2, 3, 3, 2)
    )
    return Problem(
        np.array([0, 10]),
        np.array([0, len(ends)]),
        ends,
        (fields + 0.05 * GRID[..., ::-1]).astype(np.float32),
        rng.uniform(0.5, 1, (len(ends), 2)).astype(np.float32),
        rng.uniform([0.6, -0.3, 0.6], [1, 0.3, 1], (len(ends), 2, 3)).astype(np.float32),
        inter=(np.arange(len(ends)) >= 20) & (prior == 0),  # the loose partition has no Tukey edges
        fixed=(np.arange(10) % 5 == 0) & (prior == 0),
        prior=np.full(10, prior),
        detections=rng.normal(0, 0.1, (10, 2)),
        intra_scale=4.0,
        inter_scale=1.0,
        bound=3.0,
    )


@given(rngs, st.floats(-12, 12), st.floats(-12, 12))
def test_interpolation_is_biquadratic_and_keeps_the_border_value(rng, x, y):
    field, point = rng.normal(size=(3, 3, 2)).astype(np.float32), np.array([x, y])
    found = np.array(solver.interpolate(field, x, y))
    np.testing.assert_allclose(found[:2], plain_flow(field, point), atol=1e-5)
    if np.abs(np.abs(point) - GRID_SPACING).min() > 1e-3:
        assert_jacobian(lambda point: plain_flow(field, point), point, found[2:].reshape(2, 2))


@given(st.floats(0.01, 30), st.floats(0.5, 4), st.booleans())
def test_the_slope_of_each_loss(squared, scale, tukey):
    slope = solver.loss(squared, scale, tukey)[1]
    assert_jacobian(lambda s: solver.loss(s[0], scale, tukey)[0], [squared], [slope])


@settings(max_examples=3)
@given(rngs, st.sampled_from([0.0, 0.05]))
def test_the_linearisation_has_the_stated_cost_and_half_its_gradient(rng, prior):
    problem, x = hard_problem(rng, prior), rng.normal(0, 0.3, (10, 2))
    linear = solver.empty_linearisation(problem)
    assert solver.linearise(problem, 0, x, linear) == pytest.approx(plain_cost(problem, x), rel=1e-5)
    assert_jacobian(lambda x: plain_cost(problem, x), x, 2 * linear.gradient, tolerance=1e-3)


@settings(max_examples=3)
@given(rngs)
def test_without_a_robust_loss_or_curvature_the_hessian_is_the_jacobian_of_the_gradient(rng):
    problem, x = hard_problem(rng, 0.05), rng.normal(0, 0.3, (10, 2))
    affine = np.einsum("edij,rcj->edrci", rng.normal(0, 0.2, (len(problem.ends), 2, 2, 2)), GRID)
    problem = problem._replace(fields=affine, intra_scale=1e6)
    linear = solver.empty_linearisation(problem)

    def gradient(x):
        solver.linearise(problem, 0, x, linear)
        return linear.gradient.copy()

    gradient(x)
    basis = np.eye(20).reshape(20, 10, 2)
    hessian = 0.05 * basis
    for column, out in zip(basis, hessian, strict=True):
        solver.add_hessian_product(problem, 0, linear, column, out)
    np.testing.assert_allclose(linear.diagonal.ravel(), np.diag(hessian.reshape(20, 20)), rtol=1e-5)
    assert_jacobian(gradient, x, hessian.reshape(10, 2, 10, 2), step=1e-2, tolerance=1e-3)


@settings(max_examples=3, phases=[Phase.generate])
@given(rngs, st.sampled_from([0.0, 0.05]))
@pytest.mark.slow
def test_both_solvers_reach_the_same_optimum(rng, prior):
    problem, start = hard_problem(rng, prior), np.zeros((10, 2))
    ours, theirs = solver.solve(problem, start, 1e-10), ceres.solve(problem, start, 1e-10)
    assert ours[4, 0] == theirs[4, 0] == problem.bound
    assert not ours[problem.fixed].any()
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    np.testing.assert_allclose(solver.solve(problem, start), ours, atol=0.05)


@settings(max_examples=3)
@given(rngs)
def test_a_general_optimiser_cannot_lower_the_stated_cost(rng):
    problem = hard_problem(rng)
    ours = solver.solve(problem, np.zeros((10, 2)), 1e-10)
    bounds = [(0, 0) if fixed else (-3, 3) for fixed in np.repeat(problem.fixed, 2)]
    best = minimize(lambda x: plain_cost(problem, x.reshape(-1, 2)), ours.ravel(), bounds=bounds)
    assert plain_cost(problem, ours) == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.parametrize(
    ("partition", "share"), [("full", 0.9), ("intra", 0.9), ("intra_inter", 0.9), ("loose", 0.99)]
)
@pytest.mark.slow
def test_planted_positions_are_recovered_on_any_number_of_threads(partition, share):
    planted = plant(40, 3000)
    options = Options(partition=partition, intra_scale=0.5)
    one, three = (
        solve_graph(planted.graph, planted.flows, replace(options, threads=n), MultiviewDefaults())[0]
        for n in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
    assert (planted.errors(one) < 0.25).mean() > share


LOOSE = MultiviewDefaults("loose", intra_scale=1.0)


def test_wrong_matches_between_tracks_do_not_drag_them_off_their_detections():
    planted = plant(200, 2000)
    shifts = solve_graph(planted.graph, planted.flows, Options(), LOOSE)[0]
    assert np.median(planted.drifts(shifts)) < 0.1
    # The mean of five detections, each off by 1 px on each axis, is off by a median of 0.53 px.
    assert np.median(np.linalg.norm(shifts - planted.truth, axis=1)) < 0.8


def lone_match(covariance, offset, moved=None):
    """The shifts of its two keypoints."""
    graph = build_graph({"a": np.zeros((1, 2)), "b": np.ones((1, 2))}, {("a", "b"): np.zeros((1, 2), int)})
    flows = Flows.zeros(1)
    flows.confidence[:], flows.covariance[:] = 0.03, covariance
    flows.offsets[0, 0], flows.offsets[0, 1] = offset, np.negative(offset)
    return solve_graph(graph, flows, Options(), LOOSE, moved)[0]


@pytest.mark.parametrize("angle", [0, 0.5, 2])
def test_a_match_on_an_edge_moves_across_it_and_not_along_it(angle):
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    covariance = (50 * np.outer(along, along) + 0.01 * np.outer(across, across))[[0, 0, 1], [0, 1, 1]]
    first, second = lone_match(covariance, along + across)
    assert (second - first) @ across == pytest.approx(1, abs=0.05)
    assert abs((second - first) @ along) < 0.15


def test_a_later_round_draws_a_track_back_to_its_detections():
    shifts = lone_match([0.1, 0, 0.1], [0, 0], moved=np.array([[2.0, 0], [2, 0]]))
    np.testing.assert_allclose(shifts, [[-2, 0], [-2, 0]], atol=0.05)


def chain(defaults=PAPER, **options):
    """Nodes a0 a1 b0 b1 c0, in tracks (a0, b0, c0) and (a1, b1) with one edge between them."""
    keypoints = {
        "a": np.array([[0.0, 0], [0, 1]]),
        "b": np.array([[1.0, 0], [1, 1]]),
        "c": np.full((1, 2), 2.0),
    }
    matches = {
        ("a", "b"): np.array([[0, 0], [1, 1]]),
        ("a", "c"): np.array([[0, 0]]),
        ("b", "c"): np.array([[1, 0]]),
    }
    scores = {("a", "b"): np.array([0.9, 0.8]), ("a", "c"): np.array([0.9]), ("b", "c"): np.array([0.5])}
    graph, flows = build_graph(keypoints, matches, scores), Flows.zeros(4)
    flows.confidence[:] = 1
    flows.offsets[0, 0], flows.offsets[0, 1] = (2, 0), (-2, 0) + 0.25 * GRID
    flows.offsets[3, 0], flows.offsets[3, 1] = (0, 0.5), (0, -0.5)
    shifts = solve_graph(graph, flows, Options(**options), defaults)[0]
    return shifts[np.concatenate(graph.keypoint_nodes)]


@pytest.mark.parametrize("partition", PARTITIONS)
def test_choosing_a_partition_leaves_the_scales_of_the_losses_alone(partition):
    defaults = MultiviewDefaults("loose", intra_scale=0.3, inter_scale=0.6)
    np.testing.assert_array_equal(
        chain(defaults, partition=partition), chain(partition=partition, intra_scale=0.3, inter_scale=0.6)
    )


def test_each_ablation_does_what_it_says():
    c0 = {partition: chain(partition=partition)[4, 1] for partition in PARTITIONS}
    assert c0["intra"] == c0["full"] == 0  # five nodes are more than three images, so the link is cut
    assert 0 < c0["intra_inter"] < c0["none"]  # Tukey's loss pulls less than Cauchy's
    assert not chain()[[0, 1]].any()
    assert chain(partition="loose")[0].any()
    assert chain(constant_flow=True)[2, 0] == pytest.approx(2, abs=1e-2)
    assert chain()[2, 0] < 1.9
    assert chain(max_shift=1.0)[2, 0] == 1
    for defaults in (PAPER, LOOSE):
        np.testing.assert_allclose(chain(defaults, solver="ceres"), chain(defaults), atol=0.05)
