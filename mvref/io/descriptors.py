"""The cosine similarity of matched descriptors, without holding all descriptors at once."""

from collections.abc import Callable, Mapping
from itertools import groupby

import numpy as np

from mvref.graph import Pair

BUDGET = 256 << 20  # bytes of descriptors in memory
_CHUNK = 8192  # matches converted to float at a time
_LEAST = 0.01  # a weight must be positive, and the matcher did choose this match

Loader = Callable[[str], np.ndarray | None]  # an image's (N, D) descriptors, if it has any


def descriptor_cosines(matches: Mapping[Pair, np.ndarray], load: Loader) -> dict[Pair, np.ndarray]:
    """Finite scores for each pair that has usable descriptors."""
    pending, scores = sorted({first for first, _ in matches}), {}
    while pending:  # a block of images at a time, so that a partner is read once for all of them
        block, size = {}, 0
        while pending and size < BUDGET:
            if (descriptors := load(name := pending.pop())) is not None:
                block[name], size = descriptors, size + descriptors.nbytes
        partners = sorted((second, first) for first, second in matches if first in block)
        for name1, pairs in groupby(partners, key=lambda pair: pair[0]):
            descriptors = block[name1] if name1 in block else load(name1)
            for _, name0 in pairs:
                if descriptors is not None and descriptors.shape[1] == block[name0].shape[1]:
                    scores[name0, name1] = _cosines(block[name0], descriptors, matches[name0, name1])
    return {pair: score for pair, score in scores.items() if score is not None}


def _cosines(descriptors0: np.ndarray, descriptors1: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """(M,), with the pair's median for a zero or non-finite descriptor. None if all are such."""
    cosines = np.empty(len(rows), np.float32)
    for start in range(0, len(rows), _CHUNK):
        first, second = rows[start : start + _CHUNK].T
        a, b = descriptors0[first].astype(np.float32), descriptors1[second].astype(np.float32)
        with np.errstate(all="ignore"):
            lengths = np.sqrt(np.vecdot(a, a)) * np.sqrt(np.vecdot(b, b))
            cosines[start : start + _CHUNK] = np.vecdot(a, b) / lengths
    if not (known := np.isfinite(cosines)).all() and known.any():
        cosines[~known] = np.median(cosines[known])
    return cosines.clip(_LEAST, 1) if known.any() else None
