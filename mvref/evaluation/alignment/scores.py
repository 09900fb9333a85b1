"""The measures of an aligner on a pair. Errors are in pixels of the second image, and shares in percent."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import spearmanr

from mvref.aligners.base import Aligner
from mvref.aligners.locate import locate_points
from mvref.evaluation.alignment.pairs import REACH, TruePair

THRESHOLDS = (0.25, 0.5, 1, 2)
Measures = dict[str, float]


class Aligned(NamedTuple):
    points: np.ndarray  # (M, 2) in image 1
    confidence: np.ndarray  # (M,); 0 for a match that was left alone
    seconds: float  # with the preparing of both images


def align_pair(aligner: Aligner[Any] | None, pair: TruePair) -> Aligned:
    """As `mvref.refine_pair` does it. With no aligner, every match is left alone."""
    if aligner is None:
        return Aligned(pair.points1, np.zeros(len(pair.points1)), np.nan)
    start = time.perf_counter()
    points, confidence = locate_points(aligner, pair.image0, pair.image1, pair.points0, pair.points1)
    return Aligned(points, confidence, time.perf_counter() - start)


def measure(pair: TruePair, aligned: Aligned, among: np.ndarray | bool = True) -> Measures:
    """The measures of the fixable matches, or of those `among` them. NaN where there is nothing to measure.

    `worse` end over a pixel further off than they began. `ranking` is Spearman's correlation of confidence
    with accuracy, over the matches that were not left alone. `wrong_moved` is of the wrong matches.
    """
    rows, wrong = pair.fixable & among, (pair.errors(pair.points1) >= REACH) & among
    before, after = pair.errors(pair.points1)[rows], pair.errors(aligned.points)[rows]
    moved = aligned.confidence[rows] > 0
    confidence, errors = aligned.confidence[rows][moved], after[moved]
    ranked = len(errors) > 2 and np.ptp(confidence) > 0 and np.ptp(errors) > 0
    return {f"within_{limit}px": _percent(after < limit) for limit in THRESHOLDS} | {
        "median_px": float(np.median(after)) if len(after) else np.nan,
        "worse": _percent(after > before + 1),
        "left_alone": _percent(~moved),
        "wrong_moved": _percent(aligned.confidence[wrong] > 0),
        "ranking": float(spearmanr(confidence, -errors).statistic) if ranked else np.nan,
    }


def score(aligner: Aligner[Any] | None, pairs: Iterable[TruePair]) -> Measures:
    """The means over the pairs that have each measure: of an aligner, or with None of the raw matches."""
    rows = [measure(pair, align_pair(aligner, pair)) for pair in pairs]
    known = {key: [row[key] for row in rows if np.isfinite(row[key])] for key in (rows[0] if rows else ())}
    return {key: float(np.mean(values)) if values else np.nan for key, values in known.items()}


def _percent(flags: np.ndarray) -> float:
    return 100 * float(flags.mean()) if len(flags) else np.nan
