"""The match graph, as flat arrays."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

Pair = tuple[str, str]


@dataclass(frozen=True)
class MatchGraph:
    """Nodes are the distinct positions of matched keypoints, and edges the tentative matches.

    Everything is sorted by content, the images too, so neither names nor the input's order matter.
    """

    names: tuple[str, ...]  # (I,)
    node_starts: np.ndarray  # (I + 1,) image i has nodes node_starts[i]:node_starts[i + 1]
    points: np.ndarray  # (N, 2) float64, pixels of the original image
    pairs: np.ndarray  # (P, 2) image indices, the smaller first
    edge_starts: np.ndarray  # (P + 1,) pair p has edges edge_starts[p]:edge_starts[p + 1]
    edges: np.ndarray  # (M, 2) int32 nodes, in the order of the pair's images
    similarity: np.ndarray  # (M,) float32; NaN where there is none
    warps: np.ndarray | None  # (M, 2, 2) float16 local maps from the keypoints' shapes; NaN for none
    keypoint_nodes: tuple[np.ndarray, ...]  # for each image, each keypoint's node or -1
    scales: np.ndarray | None = None  # (N,) float32 radii, in pixels of the original image; NaN for none

    @property
    def node_images(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.names), dtype=np.int32), np.diff(self.node_starts))


def matched_names(matches: Mapping[Pair, np.ndarray]) -> list[str]:
    """The images whose pixels are needed."""
    return sorted({name for (a, b), rows in matches.items() if len(rows) and a != b for name in (a, b)})


def build_graph(
    keypoints: Mapping[str, np.ndarray],
    matches: Mapping[Pair, np.ndarray],
    scores: Mapping[Pair, np.ndarray] | None = None,
    shapes: Mapping[str, np.ndarray] | None = None,
    fingerprint: Callable[[str], str] = str,
) -> MatchGraph:
    """Build the graph from checked arrays. `shapes` maps each keypoint's unit disc to pixels, (N, 2, 2).

    Keypoints of one image at one position become one node. A repeated match counts once. Left out are
    matches of an image with itself, and those with a keypoint or a score that is not finite.
    `fingerprint` identifies an image's pixels, and orders images whose keypoints are the same.
    """
    distinct = {name: _distinct(points) for name, points in keypoints.items()}
    # Images go by their keypoints' mean squared distance from the corner. The order decides which way each
    # pair is searched, and breaks the solver's ties. Any would do that ignores the names; unlike a hash,
    # this one survives rounding the keypoints or recoding the photos.
    with np.errstate(over="ignore"):
        keys = {name: np.square(points).sum() / max(len(points), 1) for name, (points, _) in distinct.items()}
    repeats = Counter(keys.values())
    pixels = {name: fingerprint(name) for name in matched_names(matches) if repeats[keys[name]] > 1}
    names = tuple(sorted(keys, key=lambda name: (keys[name], pixels.get(name, ""), name)))
    index = {name: i for i, name in enumerate(names)}
    listings: dict[tuple[int, int], list[Pair]] = {}
    for pair in sorted(matches):
        i, j = sorted((index[pair[0]], index[pair[1]]))
        if i != j and len(matches[pair]):
            listings.setdefault((i, j), []).append(pair)

    positions, position_of = ([distinct[name][part] for name in names] for part in range(2))
    matched = [np.zeros(len(p), bool) for p in positions]
    pairs, edges, similarity, warps = [], [], [], []
    for (i, j), listed in sorted(listings.items()):
        rows, score = _merge_listings(listed, names[i], matches, scores or {})
        ends = np.stack([position_of[i][rows[:, 0]], position_of[j][rows[:, 1]]], axis=1)
        local = _relative_shapes(shapes.get(names[i]), shapes.get(names[j]), rows) if shapes else None
        kept = _best_of_repeats(ends, score, local)
        if not len(kept):
            continue
        pairs.append((i, j))
        edges.append(ends[kept])
        similarity.append(score[kept])
        matched[i][ends[kept, 0]] = matched[j][ends[kept, 1]] = True
        if local is not None:
            warps.append(local[kept])

    node_starts = np.cumsum([0, *(m.sum() for m in matched)])
    # The extra last entry lets position -1 look up node -1.
    nodes = [
        np.append(np.where(m, start + np.cumsum(m) - 1, -1), -1).astype(np.int32)
        for m, start in zip(matched, node_starts, strict=False)
    ]
    for (i, j), ends in zip(pairs, edges, strict=True):
        ends[:, 0], ends[:, 1] = nodes[i][ends[:, 0]], nodes[j][ends[:, 1]]
    keypoint_nodes = {name: nodes[i][position_of[i]] for i, name in enumerate(names)}
    return MatchGraph(
        names=names,
        node_starts=node_starts,
        points=np.concatenate([np.empty((0, 2)), *(p[m] for p, m in zip(positions, matched, strict=True))]),
        pairs=np.array(pairs, np.int32).reshape(-1, 2),
        edge_starts=np.cumsum([0, *map(len, edges)]),
        edges=np.concatenate([np.empty((0, 2), np.int32), *edges]),
        similarity=np.concatenate([np.empty(0, np.float32), *similarity]),
        warps=np.concatenate(warps) if warps else None,
        keypoint_nodes=tuple(keypoint_nodes.values()),
        scales=_node_scales(keypoint_nodes, shapes, node_starts[-1]) if shapes else None,
    )


def _node_scales(nodes: dict[str, np.ndarray], shapes: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """The largest radius among the keypoints at each node."""
    scales = np.full(count, np.nan, np.float32)
    for name in nodes.keys() & shapes.keys():
        a, b, c, d = shapes[name][matched := nodes[name] >= 0].astype(np.float32).reshape(-1, 4).T
        with np.errstate(all="ignore"):
            radii = np.sqrt(np.abs(a * d - b * c))
        np.fmax.at(scales, nodes[name][matched], np.where(np.isfinite(radii) & (radii > 0), radii, np.nan))
    return scales


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite positions, row by row, and each keypoint's index among them or -1."""
    finite = np.isfinite(points).all(axis=1)
    keys = np.ascontiguousarray(points[finite, ::-1], np.float64).view(np.complex128).ravel()
    unique, inverse = np.unique(keys, return_inverse=True)
    position_of = np.full(len(points), -1, np.int32)
    position_of[finite] = inverse
    return np.stack([unique.imag, unique.real], axis=1), position_of


def _merge_listings(
    listed: list[Pair], first: str, matches: Mapping[Pair, np.ndarray], scores: Mapping[Pair, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """One pair's matches from both orders of its names, with `first`'s keypoints in column 0."""
    all_rows, all_scores = [], []
    for pair in listed:
        rows = matches[pair] if pair[0] == first else matches[pair][:, ::-1]
        score = np.full(len(rows), np.nan, np.float32)
        if pair in scores:
            finite = np.isfinite(scores[pair])
            rows, score = rows[finite], np.clip(scores[pair][finite], -1e30, 1e30).astype(np.float32)
        all_rows.append(rows)
        all_scores.append(score)
    return np.concatenate(all_rows), np.concatenate(all_scores)


def _best_of_repeats(ends: np.ndarray, score: np.ndarray, warps: np.ndarray | None) -> np.ndarray:
    """Indices of the distinct usable rows of `ends`, in sorted order; of repeats, the best scored."""
    usable = np.flatnonzero((ends >= 0).all(axis=1))
    keys = ends[usable, 0].astype(np.int64) << 32 | ends[usable, 1]
    tie_breaks = () if warps is None else warps[usable].reshape(-1, 4).view(np.int64).T
    order = np.lexsort((*tie_breaks, -score[usable], keys))
    return usable[order[np.diff(keys[order], prepend=-1) != 0]]


def _relative_shapes(shapes0: np.ndarray | None, shapes1: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    if shapes0 is None or shapes1 is None:
        return np.full((len(rows), 2, 2), np.nan, np.float16)
    a, b, c, d = shapes0[rows[:, 0]].reshape(-1, 4).T
    with np.errstate(all="ignore"):
        inverse = (np.stack([d, -b, -c, a], axis=1) / (a * d - b * c)[:, None]).reshape(-1, 2, 2)
        return (shapes1[rows[:, 1]] @ inverse).astype(np.float16)
