"""The whole method: build the match graph, align its edges, solve for every keypoint's shift."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.errors import InputError
from mvref.graph import MatchGraph, Pair, build_graph, matched_names
from mvref.io.images.image_set import ImageSet
from mvref.io.scene import list_causes
from mvref.keypoints.multiview import solve_graph
from mvref.keypoints.shards.run import align_graph
from mvref.options import Options
from mvref.resolution import reduction


@dataclass(frozen=True)
class Details:
    """The inner state of a refinement, for reports and benchmarks. Not a stable interface."""

    graph: MatchGraph
    aligned: np.ndarray  # (M,) bool, for each edge of the graph
    tracks: np.ndarray  # (N,) a track label for each node
    shifts: np.ndarray  # (N, 2) for each node, in pixels of the original image
    seconds: dict[str, float]  # by stage


@dataclass(frozen=True)
class Result:
    keypoints: dict[str, np.ndarray]  # {name: (N, 2)}, in the input's order
    moved: int  # keypoints
    median_shift: float  # of the moved keypoints, in pixels of the original image
    matches: int  # distinct, usable ones
    matches_left_alone: int  # those that could not be aligned with confidence
    seconds: float
    _details: Details = field(repr=False)

    @classmethod
    def of(cls, keypoints: Mapping[str, np.ndarray], details: Details, seconds: float) -> "Result":
        """The result in which copies of the given `keypoints` have moved by their nodes' shifts."""
        graph, shifts = details.graph, details.shifts
        refined, lengths = {name: points.copy() for name, points in keypoints.items()}, [np.empty(0)]
        for name, nodes in zip(graph.names, graph.keypoint_nodes, strict=True):
            rows = np.flatnonzero(nodes >= 0)
            rows = rows[shifts[nodes[rows]].any(axis=1)]
            refined[name][rows] = graph.points[nodes[rows]] + shifts[nodes[rows]]
            lengths.append(np.linalg.norm(shifts[nodes[rows]], axis=1))
        median = float(np.median(moved)) if len(moved := np.concatenate(lengths)) else 0.0
        left_alone = int((~details.aligned).sum())
        return cls(refined, len(moved), median, len(graph.edges), left_alone, seconds, details)

    def summary(self) -> str:
        if not self.matches:
            return "There are no matches, so there was nothing to refine."
        total = sum(map(len, self.keypoints.values()))
        return (
            f"Moved {self.moved:,} of {total:,} keypoints by a median of {self.median_shift:.2f} px "
            f"in {self.seconds:.1f} s. Left {self.matches_left_alone:,} of {self.matches:,} matches alone."
        )


def refine_keypoints(
    images: ImageSet,
    keypoints: Mapping[str, np.ndarray],
    matches: Mapping[Pair, np.ndarray],
    options: Options,
    scores: Mapping[Pair, np.ndarray] | None = None,
    shapes: Mapping[str, np.ndarray] | None = None,
) -> Result:
    """Refine arrays whose shapes and indices have been checked."""
    start, seconds = time.perf_counter(), dict.fromkeys(("graph", "align", "solve"), 0.0)
    with _timing(seconds, "graph"):
        matches = _readable(matches, images, options)
        aligner = create_aligner(options)
        graph = build_graph(keypoints, matches, scores, shapes, images.fingerprint)

    shifts, aligned = np.zeros_like(graph.points), np.zeros(len(graph.edges), bool)
    moved = np.zeros_like(shifts)  # the same in working pixels
    factors = np.ones((len(graph.names), 2))
    for image in np.unique(graph.pairs):
        factors[image] = reduction(images.size(graph.names[image]), options.max_edge)
    views: dict[int, Any] | None = {} if aligner.chosen_rounds > 1 else None
    for done in range(aligner.chosen_rounds):
        # From the solved positions, all of a track's windows show the same piece of the scene.
        current = replace(graph, points=graph.points + shifts) if done else graph
        with _timing(seconds, "align"):
            flows = align_graph(current, images, aligner, views)
        with _timing(seconds, "solve"):
            steps, tracks = solve_graph(current, flows, options, aligner.multiview, moved)
            moved = np.clip(moved + steps, -options.max_shift, options.max_shift)
            shifts = moved / factors[graph.node_images]
        aligned |= flows.aligned
        del flows, steps
    return Result.of(keypoints, Details(graph, aligned, tracks, shifts, seconds), time.perf_counter() - start)


@contextmanager
def _timing(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] += time.perf_counter() - start


def _readable(
    matches: Mapping[Pair, np.ndarray], images: ImageSet, options: Options
) -> Mapping[Pair, np.ndarray]:
    """The matches between readable images; refuses if there are others, unless told to skip them."""
    if not (causes := images.unreadable(matched_names(matches))):
        return matches
    listing = list_causes(causes)
    if not options.skip_unreadable:
        raise InputError(
            f"cannot read {len(causes)} of the images:{listing}\n"
            "With --skip-unreadable (skip_unreadable=True), their keypoints are left alone."
        )
    logging.getLogger("mvref").warning("Leaving the keypoints of unreadable images alone:%s", listing)
    return {pair: rows for pair, rows in matches.items() if not causes.keys() & pair}
