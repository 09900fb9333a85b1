"""How well a feature's ratio or similarity threshold tells correct matches from wrong ones, on HPatches."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.ignored import MULTIVIEW
from mvref.evaluation.task import Task
from mvref.evaluation.tasks.homographies import published_as, score_sequences
from mvref.features.matchers import NearestNeighbours
from mvref.features.matching import passes

BINS = np.linspace(0, 1, 51)


@dataclass
class MatchFiltering(Task):
    correct_below_px: float
    wrong_above_px: float

    ignores = (*MULTIVIEW, "pairs", "seed", "refine.skip_unreadable")
    titles: ClassVar = {"match_filtering": "Matches, and the share of them that the filter removes (%)"}

    def __post_init__(self) -> None:
        low, high = self.correct_below_px, self.wrong_above_px
        if not (isinstance(low, int | float) and isinstance(high, int | float) and 0 < low <= high):
            raise InputError(
                f"expected 0 < task.correct_below_px <= task.wrong_above_px, not {low!r} and {high!r}"
            )

    def run(self, context: Context) -> None:
        if context.precomputed or not isinstance(context.matcher, NearestNeighbours):
            raise InputError(
                "task=match_filtering judges the filter of matcher=nearest, and no other matches"
            )
        sequences = score_sequences(context)
        pairs = [pair for sequence in sequences.values() for pair in sequence]
        if not pairs:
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
        for variant in pairs[0].errors:
            errors = np.concatenate([pair.errors[variant] for pair in pairs])
            groups = {"correct": errors < self.correct_below_px, "wrong": errors > self.wrong_above_px}
            for kind, chosen in groups.items():
                shares = 100 * np.histogram(values[chosen].clip(0, 1), BINS)[0] / max(chosen.sum(), 1)
                outcome.plot("filtering", panel, f"{kind}, {variant}", (BINS[1:] + BINS[:-1]) / 2, shares)
            masks = [mask for chosen in groups.values() for mask in (chosen, chosen & removed)]
            sides.append(np.column_stack([np.bincount(owners[mask], minlength=len(pairs)) for mask in masks]))
        name, details = outcome.without_failures("all"), [{"threshold": threshold}] * 2
        context.compare(
            "match_filtering", name, sides[0], sides[1], _summary, "pairs", details, published_as(sequences)
        )
        if threshold is not None:
            outcome.plot("filtering", panel, "threshold", [threshold], [])


def _summary(counts: np.ndarray) -> dict[str, float | None]:
    """From each pair's numbers of correct, correct but removed, wrong, and wrong and removed matches."""
    metrics: dict[str, float | None] = {}
    for kind, (count, removed) in zip(
        ("correct", "wrong"), counts.sum(axis=0).reshape(2, 2).tolist(), strict=True
    ):
        metrics |= {kind: count, f"{kind}_removed": 100 * removed / count if count else None}
    return metrics
