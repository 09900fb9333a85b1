"""The whole method: build the match graph, align its edges, solve for every keypoint's shift."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import Aligner, PairMatches
from mvref.alignment import align_graph
from mvref.errors import InputError
from mvref.graph import MatchGraph, Pair, build_graph
from mvref.io.images import ImageSet
from mvref.io.pixels import to_uint8
from mvref.multiview import solve_graph
from mvref.options import Options
from mvref.resolution import reduction, rescale_points
from mvref.result import Details, Result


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
        graph = build_graph(keypoints, matches, scores, shapes)

    shifts, aligned = np.zeros_like(graph.points), np.zeros(len(graph.edges), bool)
    views: dict[int, Any] | None = {} if aligner.chosen_rounds > 1 else None
    for done in range(aligner.chosen_rounds):
        # From the solved positions, all of a track's windows show the same piece of the scene.
        current = replace(graph, points=graph.points + shifts) if done else graph
        with _timing(seconds, "align"):
            flows = align_graph(current, images, aligner, views)
        with _timing(seconds, "solve"):
            steps, tracks = solve_graph(current, flows, options, aligner.multiview)
            _add_steps(shifts, steps, graph, images, options)
        aligned |= flows.aligned
        del flows, steps

    refined, distances = _shifted(keypoints, graph, shifts)
    return Result(
        keypoints=refined,
        moved=len(distances),
        median_shift=float(np.median(distances)) if len(distances) else 0.0,
        matches=len(aligned),
        matches_left_alone=int((~aligned).sum()),
        seconds=time.perf_counter() - start,
        _details=Details(graph, aligned, tracks, shifts, seconds),
    )


def locate_points(
    aligner: Aligner[Any], image0: np.ndarray, image1: np.ndarray, points0: np.ndarray, points1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each of `points1` to where its point of image 0 lies. Returns them, and their confidences."""
    options = aligner.options
    refined, confidence = np.array(points1, np.float64), np.zeros(len(points1))
    usable = np.flatnonzero(np.isfinite(points0).all(axis=1) & np.isfinite(points1).all(axis=1))
    if len(usable):
        factors0, factors1 = (reduction((i.shape[1], i.shape[0]), options.max_edge) for i in (image0, image1))
        views = (aligner.prepare(to_uint8(image, aligner.color)) for image in (image0, image1))
        matches = PairMatches(
            rescale_points(points0[usable].astype(np.float64), factors0),
            rescale_points(refined[usable], factors1),
        )
        offsets, trust = aligner.locate(next(views), next(views), matches)
        found = (trust > 0) & np.isfinite(offsets).all(axis=1)
        refined[usable[found]] += np.clip(offsets[found], -options.max_shift, options.max_shift) / factors1
        confidence[usable[found]] = trust[found]
    return refined, confidence


@contextmanager
def _timing(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] += time.perf_counter() - start


def _add_steps(
    shifts: np.ndarray, steps: np.ndarray, graph: MatchGraph, images: ImageSet, options: Options
) -> None:
    """Add steps in working pixels to shifts in original ones. The bound holds for their sum."""
    for image in np.unique(graph.pairs):
        nodes = slice(graph.node_starts[image], graph.node_starts[image + 1])
        factors = reduction(images.size(graph.names[image]), options.max_edge)
        total = shifts[nodes] * factors + steps[nodes]
        shifts[nodes] = np.clip(total, -options.max_shift, options.max_shift) / factors


def _readable(
    matches: Mapping[Pair, np.ndarray], images: ImageSet, options: Options
) -> Mapping[Pair, np.ndarray]:
    """The matches between readable images; refuses if there are others, unless told to skip them."""
    needed = {name for pair, rows in matches.items() if len(rows) and pair[0] != pair[1] for name in pair}
    causes = images.unreadable(sorted(needed))
    if not causes:
        return matches
    listing = "".join(f"\n  {name}: {cause}" for name, cause in causes.items())
    if not options.skip_unreadable:
        raise InputError(
            f"cannot read {len(causes)} of the images:{listing}\n"
            "With --skip-unreadable (skip_unreadable=True), their keypoints are left alone."
        )
    logging.getLogger("mvref").warning("Leaving the keypoints of unreadable images alone:%s", listing)
    return {pair: rows for pair, rows in matches.items() if not causes.keys() & pair}


def _shifted(
    keypoints: Mapping[str, np.ndarray], graph: MatchGraph, shifts: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Copies of the keypoints with their nodes' shifts added, and how far each moved one went."""
    refined = {name: points.copy() for name, points in keypoints.items()}
    distances = [np.empty(0)]
    for name, nodes in zip(graph.names, graph.keypoint_nodes, strict=True):
        moved = np.flatnonzero(nodes >= 0)
        moved = moved[shifts[nodes[moved]].any(axis=1)]
        refined[name][moved] = graph.points[nodes[moved]] + shifts[nodes[moved]]
        distances.append(np.linalg.norm(shifts[nodes[moved]], axis=1))
    return refined, np.concatenate(distances)
