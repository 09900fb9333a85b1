"""From flow fields to displacements: tracks, components and the solvers."""

from importlib import import_module

import numpy as np

from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.keypoints.multiview import solver
from mvref.keypoints.multiview.partition import Partition, partition_graph
from mvref.keypoints.multiview.priors import detector_information, prior_share, solve_with_priors
from mvref.options import MultiviewDefaults, Options
from mvref.threads import Threads

_BATCH_EDGES = 8192
_LEAST_SIMILARITY = 1e-2  # relative to the greatest


def solve_graph(
    graph: MatchGraph,
    flows: Flows,
    options: Options,
    defaults: MultiviewDefaults,
    moved: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's shift (N, 2) in working pixels, and its track (N,).

    `moved` (N, 2) is how far earlier rounds have taken the nodes from their detections, in working pixels.
    """
    mode = options.partition or defaults.partition
    intra_scale = float(options.intra_scale or defaults.intra_scale)
    inter_scale = float(options.inter_scale or defaults.inter_scale)

    aligned = np.flatnonzero(flows.aligned)
    edges = graph.edges[aligned]
    similarity = _relative(graph.similarity[aligned])[:, None]
    weights = flows.confidence[aligned].astype(np.float32) * similarity
    partition = partition_graph(graph, edges, weights.mean(axis=1), mode)
    solve = solver.solve if options.solver == "numba" else import_module(f"{__name__}.ceres").solve
    shifts = np.zeros((len(graph.points), 2))
    priors = detector_information(graph, flows, moved) if mode == "loose" else None
    share = prior_share(flows) ** defaults.prior_power

    def solve_batch(batch: tuple[np.ndarray, np.ndarray]) -> None:
        nodes, rows = batch
        labels = partition.components[nodes]
        node_starts, edge_starts = _run_starts(labels), _run_starts(partition.components[edges[rows, 0]])
        rank[nodes] = np.arange(len(nodes))
        ends = rank[edges[rows]]
        part = flows[aligned[rows]]
        fields = part.offsets.astype(np.float32)
        if options.constant_flow:
            fields[:] = fields[:, :, 1:2, 1:2].copy()
        tracks = partition.tracks[edges[rows]]
        problem = solver.Problem(
            node_starts=node_starts,
            edge_starts=edge_starts,
            ends=(ends - np.repeat(node_starts[:-1], np.diff(edge_starts))[:, None]).astype(np.int32),
            fields=fields,
            weights=weights[rows],
            metrics=np.tile(np.array([1, 0, 1], np.float32), (len(rows), 2, 1)),
            inter=(tracks[:, 0] != tracks[:, 1]) & partition.robust_inter,
            fixed=partition.fixed[nodes],
            prior=np.zeros(len(nodes)),
            detections=np.zeros((len(nodes), 2)) if moved is None else -moved[nodes],
            intra_scale=intra_scale,
            inter_scale=inter_scale,
            bound=float(options.max_shift),
        )
        if priors is None:
            shifts[nodes] = solve(problem, shifts[nodes])
        else:
            problem = problem._replace(
                weights=np.tile(similarity[rows], 2), metrics=part.information, prior=priors[nodes]
            )
            shifts[nodes] = solve_with_priors(problem, share, solve)

    rank = np.empty(len(shifts), np.int32)
    Threads(options.workers if options.solver == "numba" else 1).map(solve_batch, _batches(partition, edges))
    return shifts, partition.tracks


def _relative(similarity: np.ndarray) -> np.ndarray:
    """Similarities as positive weights of at most 1, whatever their unit; 1 where there is none."""
    greatest = np.max(similarity, initial=0, where=similarity > 0)
    if greatest == 0:
        return np.ones_like(similarity)
    return np.nan_to_num(np.maximum(np.maximum(similarity, 0) / greatest, _LEAST_SIMILARITY), nan=1.0)


def _run_starts(labels: np.ndarray) -> np.ndarray:
    return np.append(np.flatnonzero(np.diff(labels, prepend=-1)), len(labels))


def _batches(partition: Partition, edges: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The nodes and edges of a few whole components at a time, both in order of component."""
    components = partition.components
    nodes = np.flatnonzero(np.bincount(components)[components] > 1)
    nodes = nodes[np.argsort(components[nodes], kind="stable")]
    inside = np.flatnonzero(components[edges[:, 0]] == components[edges[:, 1]])
    inside = inside[np.argsort(components[edges[inside, 0]], kind="stable")]
    edge_labels = components[edges[inside, 0]]
    firsts = np.unique(edge_labels[::_BATCH_EDGES])[1:]
    node_batches = np.split(nodes, np.searchsorted(components[nodes], firsts))
    edge_batches = np.split(inside, np.searchsorted(edge_labels, firsts))
    return list(zip(node_batches, edge_batches, strict=True)) if len(inside) else []
