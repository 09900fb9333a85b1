"""Partition and solve on a synthetic match graph whose answer is known."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mvref.aligners import aligner_class
from mvref.benchmark.measure import Row, peak_megabytes
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.keypoints.multiview import solve_graph
from mvref.options import MultiviewDefaults, Options

TRACK_LENGTH = 5
_WINDOW = 20  # a track's views lie this close together in the list of images
_FLOW_NOISE = 0.05  # pixels


@dataclass(frozen=True)
class Planted:
    graph: MatchGraph
    flows: Flows
    members: np.ndarray  # (tracks, TRACK_LENGTH) nodes
    truth: np.ndarray  # (N, 2) shifts that make each track agree

    def errors(self, shifts: np.ndarray) -> np.ndarray:
        """Each node's distance from where the rest of its track puts it."""
        errors = (shifts - self.truth)[self.members]
        return np.linalg.norm(errors - np.median(errors, axis=1, keepdims=True), axis=2).ravel()

    def drifts(self, shifts: np.ndarray) -> np.ndarray:
        """How far each track as a whole has moved from where the detector put it."""
        return np.linalg.norm(shifts[self.members].mean(axis=1), axis=1)


def plant(views: int, tracks: int, seed: int = 0) -> Planted:
    """Ten matches for each track: nine right, and one to a random keypoint with a random flow.

    The wrong ones are as confident as the right ones, and only somewhat less similar.
    """
    rng = np.random.default_rng(seed)
    steps = rng.integers(1, _WINDOW // TRACK_LENGTH + 1, (tracks, TRACK_LENGTH)).cumsum(axis=1)
    images = ((rng.integers(views, size=(tracks, 1)) + steps) % views).ravel()
    members = np.argsort(np.argsort(images, kind="stable")).astype(np.int32).reshape(tracks, -1)
    images = np.sort(images)

    right = members[:, np.transpose(np.triu_indices(TRACK_LENGTH, 1))[1:]].reshape(-1, 2)
    wrong = rng.integers(len(images), size=(tracks, 2), dtype=np.int32)
    edges = np.sort(np.concatenate([right, wrong[images[wrong[:, 0]] != images[wrong[:, 1]]]]), axis=1)
    keys = images[edges[:, 0]] * views + images[edges[:, 1]]
    order = np.argsort(keys, kind="stable")
    edges, is_wrong = edges[order], order >= len(right)
    pair_keys, edge_starts = np.unique(keys[order], return_index=True)

    truth = rng.standard_normal((len(images), 2), np.float32)
    centres = truth[edges[:, 1]] - truth[edges[:, 0]]
    centres[is_wrong] = rng.uniform(-8, 8, (is_wrong.sum(), 2))
    flows = Flows.zeros(len(edges))
    flows.confidence[:] = 1
    for direction, sign in enumerate((1, -1)):
        noisy = sign * centres + _FLOW_NOISE * rng.standard_normal(centres.shape, np.float32)
        flows.offsets[:, direction] = noisy.astype(np.float16)[:, None, None]
    graph = MatchGraph(
        names=tuple(map(str, range(views))),
        node_starts=np.searchsorted(images, np.arange(views + 1)),
        points=np.zeros((len(images), 2)),
        pairs=np.column_stack(np.divmod(pair_keys, views)),
        edge_starts=np.append(edge_starts, len(edges)),
        edges=edges,
        similarity=(rng.uniform(0.75, 1, len(edges)) - 0.15 * is_wrong).astype(np.float32),
        warps=None,
        keypoint_nodes=(),
    )
    return Planted(graph, flows, members, truth)


def graph(threads: int, views: int = 1500, tracks: int = 1_000_000) -> Iterator[Row]:
    options, warm_up, planted = Options(threads=threads), plant(_WINDOW, 100), plant(views, tracks)
    for defaults in (aligner_class(options.aligner).multiview, MultiviewDefaults()):
        solve_graph(warm_up.graph, warm_up.flows, options, defaults)
        start = time.perf_counter()
        shifts, _ = solve_graph(planted.graph, planted.flows, options, defaults)
        seconds, within = time.perf_counter() - start, (planted.errors(shifts) < 0.25).mean()
        note = f"{within:.2%} within 0.25 px; a median drift of {np.median(planted.drifts(shifts)):.2f} px"
        yield Row(f"partition={defaults.partition}", seconds, peak_megabytes(), note)
