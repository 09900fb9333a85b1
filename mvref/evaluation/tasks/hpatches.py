"""The tasks on HPatches. Matches are unfiltered; the first image's keypoint stays, and its match moves."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.sequences import PROTOCOL_SIZE, Sequence, find_sequences, read_sequence
from mvref.evaluation.metrics.curves import Metrics, error_auc, share_within
from mvref.evaluation.metrics.two_view import homography_error
from mvref.evaluation.task import MATCH_FILTER, MULTIVIEW, Positive, Task
from mvref.features import Matches
from mvref.features.matchers import NearestNeighbours
from mvref.features.matching import passes
from mvref.geometry.two_view import transfer_errors

GROUPS = {"illumination": "i_", "viewpoint": "v_", "all": ""}
THRESHOLDS = np.array([0.25, 0.5, 0.75, *range(1, 11)])
_LEAST_SUPPORT = 50  # matches that agree on a homography, so that it is no accident
_TRUTH_PX = 8.0  # HPatches' homographies are a few pixels off at worst
BINS = np.linspace(0, 1, 51)


class ScoredPair(NamedTuple):
    features: float  # the mean over its sequence's images
    matches: Matches
    errors: np.ndarray  # (2, M) raw and refined, in pixels of the second image
    corner_errors: list[float]  # of the homographies that RANSAC finds from each


@dataclass
class HPatches(Task):
    """Matching accuracy, and the errors of homographies."""

    ignores = (*MULTIVIEW, *MATCH_FILTER, "pairs", "refine.skip_unreadable")
    titles: ClassVar = {
        "hpatches": "Matching accuracy on HPatches (%)",
        "hpatches_homography": "Homographies on HPatches: AUC of the corner error at 480 px (%)",
        "hpatches_sequences": "By sequence",
    }

    def run(self, context: Context) -> None:
        (sequences, paper), outcome = score_sequences(context, corners=True), context.outcome
        for group, prefix in GROUPS.items():
            pairs = [pair for name in sequences if name.startswith(prefix) for pair in sequences[name]]
            if not pairs:
                continue
            name = outcome.without_failures(group, [n for n in outcome.failures if n.startswith(prefix)])
            curves = _compare(context, "hpatches", name, pairs, paper if group == "all" else None)
            for variant, accuracy in context.variants(*curves).items():
                outcome.plot("accuracy", name, variant, THRESHOLDS, accuracy.mean(axis=0))
            raw, refined = np.array([pair.corner_errors for pair in pairs]).T
            context.compare("hpatches_homography", name, raw, refined, _corner_aucs, "pairs")
        for name, pairs in sequences.items():
            _compare(context, "hpatches_sequences", name, pairs)


@dataclass
class MatchFiltering(Task):
    """How well a feature's ratio or similarity threshold tells correct matches from wrong ones."""

    correct_below_px: Positive
    wrong_above_px: Positive

    ignores = (*MULTIVIEW, "pairs", "seed", "refine.skip_unreadable")
    titles: ClassVar = {"match_filtering": "Matches, and the share of them that the filter removes (%)"}

    def run(self, context: Context) -> None:
        if self.correct_below_px > self.wrong_above_px:
            raise InputError("task.correct_below_px cannot be above task.wrong_above_px")
        if context.precomputed or not isinstance(context.matcher, NearestNeighbours):
            raise InputError("task=match_filtering judges only the filter of matcher=nearest")
        sequences, paper = score_sequences(context, corners=False)
        if not (pairs := [pair for sequence in sequences.values() for pair in sequence]):
            return
        feature, outcome = context.feature, context.outcome
        ratios = np.concatenate([pair.matches.ratios for pair in pairs])
        similarities = np.concatenate([pair.matches.scores for pair in pairs])
        removed = ~passes(similarities, ratios, feature.max_ratio, feature.min_similarity)
        panel, values, threshold = "ratio", ratios, feature.max_ratio
        if threshold is None:
            panel, values, threshold = "similarity", similarities, feature.min_similarity
        owners = np.repeat(np.arange(len(pairs)), [len(pair.matches) for pair in pairs])
        sides = []
        for variant, errors in context.variants(*np.hstack([pair.errors for pair in pairs])).items():
            groups = {"correct": errors < self.correct_below_px, "wrong": errors > self.wrong_above_px}
            for kind, chosen in groups.items():
                shares = 100 * np.histogram(values[chosen].clip(0, 1), BINS)[0] / max(chosen.sum(), 1)
                outcome.plot("filtering", panel, f"{kind}, {variant}", (BINS[1:] + BINS[:-1]) / 2, shares)
            masks = [mask for chosen in groups.values() for mask in (chosen, chosen & removed)]
            sides.append(np.column_stack([np.bincount(owners[mask], minlength=len(pairs)) for mask in masks]))
        name, details = outcome.without_failures("all"), [{"threshold": threshold}] * 2
        context.compare("match_filtering", name, sides[0], sides[1], _totals, "pairs", details, paper)
        if threshold is not None:
            outcome.plot("filtering", panel, "threshold", [threshold], [])


def score_sequences(context: Context, corners: bool) -> tuple[dict[str, list[ScoredPair]], str | None]:
    """Each sequence's unfiltered matches with their errors, and the paper's name if these are its data."""
    scored = context.each(find_sequences, read_sequence, partial(_score, corners=corners))
    if len(scored) != PROTOCOL_SIZE:
        context.note(f"Sequences: {len(scored)}. Not comparable with the paper, which has {PROTOCOL_SIZE}.")
    return scored, "HPatches" if len(scored) == PROTOCOL_SIZE else None


def _score(context: Context, sequence: Sequence, corners: bool) -> list[ScoredPair]:
    images, pairs, scored = sequence.images, [("1", k) for k in sequence.homographies], []
    found = context.correspond(images, sequence.folder, pairs, filtered=False)
    count = float(np.mean([len(points) for points in found.keypoints.values()]))
    for pair, homography in zip(pairs, sequence.homographies.values(), strict=True):
        (points0, points1), sizes = found.points(pair), (images.size(pair[0]), images.size(pair[1]))
        # Refuse a homography with few inliers when another has many.
        inliers = int((transfer_errors(homography, points0, points1) < _TRUTH_PX).sum())
        if len(points0) >= (least := max(_LEAST_SUPPORT, 4 * inliers, len(points0) / 5)):
            support = np.count_nonzero(cv2.findHomography(points0, points1, cv2.USAC_DEFAULT, 3.0)[1])
            if support >= least:
                raise InputError(
                    f"{sequence.folder / f'H_1_{pair[1]}'} does not fit its images: {inliers} inliers, "
                    f"where another homography has {support}. Were the images resized or cropped?"
                )
        sides = points1, context.locate(images, pair, points0, points1)
        errors = np.array([transfer_errors(homography, points0, side) for side in sides])
        fitted = [homography_error(homography, points0, p, sizes, context.seed) for p in sides if corners]
        scored.append(ScoredPair(count, found.pairs.get(pair, Matches.none()), errors, fitted))
    return scored


def _compare(
    context: Context, table: str, name: str, pairs: list[ScoredPair], paper: str | None = None
) -> np.ndarray:
    """Add rows in which every pair counts the same, and return the (2, pairs, THRESHOLDS) accuracies."""
    curves = np.array([[share_within(pair.errors[side], THRESHOLDS) for pair in pairs] for side in (0, 1)])
    features, matches = np.mean([(pair.features, len(pair.matches)) for pair in pairs], axis=0)
    counts = {"features": round(features), "matches": round(matches), "pairs": len(pairs)}
    context.compare(table, name, curves[0], curves[1], _accuracies, "pairs", (counts, counts), paper)
    return curves


def _accuracies(curves: np.ndarray) -> Metrics:
    """The paper's AUC is the mean of the accuracies at whole pixels."""
    accuracy = dict(zip(THRESHOLDS, curves.mean(axis=0), strict=True))
    aucs = {f"auc_{limit}px": np.mean([accuracy[px] for px in range(1, limit + 1)]) for limit in (2, 5, 10)}
    return aucs | {f"mma_{px}px": accuracy[px] for px in (0.25, 0.5, 1, 3)}


def _corner_aucs(errors: np.ndarray) -> Metrics:
    return {f"auc_{limit}px": error_auc(errors, limit) for limit in (1, 3, 5)}


def _totals(counts: np.ndarray) -> Metrics:
    """Totals of each pair's four counts: correct and wrong matches, and of each those that are removed."""
    metrics, totals = Metrics(), counts.sum(axis=0).reshape(2, 2).tolist()
    for kind, (count, removed) in zip(("correct", "wrong"), totals, strict=True):
        metrics |= {kind: count, f"{kind}_removed": 100 * removed / count if count else None}
    return metrics
