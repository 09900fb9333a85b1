"""Which photos to match. Pairs are chosen in waves, each from what the waves before it found."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from mvref.graph import Pair
from mvref.matching.options import PairSettings

EXHAUSTIVE_UP_TO = 12  # photos
FIRM = 50  # inliers of a pair that the mapper can rely on
_WORDS = 64
_TRAINING_DESCRIPTORS = 20_000

Inliers = dict[Pair, int]  # for each pair that was tried
Match = Callable[[list[Pair]], Inliers]


def explore_pairs(
    names: Sequence[str],
    in_sequence: Iterable[str],
    descriptors: Callable[[str], np.ndarray],
    match: Match,
    settings: PairSettings = PairSettings(),
) -> Inliers:
    """Have `match` try the pairs that are likely to overlap. Their number grows as that of the photos.

    Every photo is matched along the order of the names for as long as that finds overlap. Those
    `in_sequence` add a few look-alikes from far along it, to close loops, and the rest add many.
    """
    order = sorted(names, key=natural_order)
    frames, tried = set(in_sequence), Inliers()

    def run(wave: Iterable[tuple[int, int]]) -> None:
        tried.update(match(sorted({pair_of(order[i], order[j]) for i, j in wave if i != j} - tried.keys())))

    def inliers(i: int, j: int) -> int:
        return tried.get(pair_of(order[i], order[j]), 0)

    count = len(order)
    steps = [(1, 2, 3) if name in frames else (1,) for name in order]
    run((i, i + step) for i in range(count) for step in steps[i] if i + step < count)
    reach, step = np.full(count, 3), 1
    while step < count:
        # Long steps join views that are much alike, so they start from ever fewer photos.
        candidates = range(0, count - 2 * step, max(1, step // 2))
        starts = [i for i in candidates if inliers(i, i + step) >= settings.follow_inliers]
        step *= 2
        run((i, i + step) for i in starts)
        for i in starts:
            reach[i : i + step] = np.maximum(reach[i : i + step], step)

    signatures = global_descriptors(order, descriptors)
    similarities = signatures @ signatures.T

    def most_alike(i: int, allowed: np.ndarray, most: int) -> list[tuple[int, int]]:
        ranked = np.argsort(-similarities[i], kind="stable")
        return [(i, j) for j in ranked[allowed[ranked] & (ranked != i)][:most]]

    def retrieved(i: int) -> list[tuple[int, int]]:
        if order[i] not in frames:
            return most_alike(i, np.ones(count, bool), settings.neighbours)
        return most_alike(
            i, np.abs(np.arange(count) - i) > reach[i], 0 if i % 2 else settings.loop_neighbours
        )

    run(pair for i in range(count) for pair in retrieved(i))

    loose = np.flatnonzero(np.isin(order, weakly_matched(order, tried))).tolist()
    run(pair for i in loose for pair in most_alike(i, np.ones(count, bool), settings.second_chances))
    labels = _components(order, tried, FIRM)
    apart = np.flatnonzero(labels != np.bincount(labels).argmax()).tolist()
    run(pair for i in apart for pair in most_alike(i, labels != labels[i], settings.neighbours))
    return tried


def pair_of(name0: str, name1: str) -> Pair:
    return min(name0, name1), max(name0, name1)


def natural_order(name: str) -> list[str | int]:
    """A sorting key that puts `9.jpg` before `10.jpg`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def weakly_matched(names: Sequence[str], inliers: Mapping[Pair, int]) -> list[str]:
    """The photos with fewer than two firm pairs. It takes three views to place a photo among others."""
    firm = dict.fromkeys(names, 0)
    for pair, count in inliers.items():
        for name in pair:
            firm[name] += count >= FIRM
    return [name for name in names if firm[name] < min(2, len(names) - 1)]


def _components(names: Sequence[str], inliers: Mapping[Pair, int], least: int) -> np.ndarray:
    index = {name: number for number, name in enumerate(names)}
    edges = np.array([(index[a], index[b]) for (a, b), count in inliers.items() if count >= least], int)
    graph = coo_array((np.ones(len(edges)), tuple(edges.reshape(-1, 2).T)), shape=(len(names),) * 2)
    return connected_components(graph, directed=False)[1]


def global_descriptors(names: Sequence[str], descriptors: Callable[[str], np.ndarray]) -> np.ndarray:
    """A unit vector for each photo: VLAD, normalised word by word (Arandjelović and Zisserman, CVPR 2013).

    The words are learned from these photos' own descriptors, so that nothing has to be downloaded.
    """
    rng, sampled = np.random.default_rng(0), names[:: max(1, len(names) // 100)]
    each = _TRAINING_DESCRIPTORS // len(sampled)
    samples = [rng.permutation(found)[:each] for found in map(descriptors, sampled) if len(found)]
    if not samples:
        return np.zeros((len(names), 1), np.float32)
    training = np.concatenate(samples)
    words = rng.permutation(training)[:_WORDS]
    for _ in range(10):  # k-means
        residuals, counts = _residuals(training, words)
        words = words + residuals / np.maximum(counts, 1)[:, None]

    signatures = np.zeros((len(names), words.size), np.float32)
    for signature, name in zip(signatures, names, strict=True):
        if len(found := descriptors(name)):
            signature[:] = _unit(_unit(_residuals(found, words)[0]).ravel())
    return signatures


def _residuals(descriptors: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each word: the sum of the offsets of the descriptors nearest to it, and their number."""
    nearest = (descriptors @ words.T - 0.5 * (words**2).sum(axis=1)).argmax(axis=1)
    ones, columns = np.ones(len(nearest), np.float32), np.arange(len(nearest))
    members = csr_array((ones, (nearest, columns)), shape=(len(words), len(nearest)))
    counts = members.sum(axis=1)
    return members @ descriptors - counts[:, None] * words, counts


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
