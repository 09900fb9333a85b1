"""Matching accuracy and homographies on HPatches. The first image's keypoint stays, and its match moves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvref.evaluation.context import Context
from mvref.evaluation.ignored import MATCH_FILTER, MULTIVIEW
from mvref.evaluation.metrics.curves import PIXEL_THRESHOLDS, error_auc, matching_auc, share_within
from mvref.evaluation.metrics.models import Metrics
from mvref.evaluation.task import Task
from mvref.evaluation.tasks.homographies import ScoredPair, published_as, score_sequences

GROUPS = {"illumination": "i_", "viewpoint": "v_", "all": ""}
SUBPIXEL_THRESHOLDS = np.array([0.25, 0.5, 0.75])
THRESHOLDS = np.concatenate([SUBPIXEL_THRESHOLDS, PIXEL_THRESHOLDS])
CORNER_THRESHOLDS = (1, 3, 5)


@dataclass
class HPatches(Task):
    ignores = (*MULTIVIEW, *MATCH_FILTER, "pairs", "refine.skip_unreadable")
    titles: ClassVar = {
        "hpatches": "Matching accuracy on HPatches (%)",
        "hpatches_homography": "Homographies on HPatches: AUC of the corner error at 480 px (%)",
        "hpatches_sequences": "By sequence",
    }

    def run(self, context: Context) -> None:
        sequences, outcome = score_sequences(context), context.outcome
        for group, prefix in GROUPS.items():
            pairs = [pair for name in sequences if name.startswith(prefix) for pair in sequences[name]]
            if not pairs:
                continue
            name = outcome.without_failures(
                group, [one for one in outcome.failures if one.startswith(prefix)]
            )
            curves = _compare(
                context, "hpatches", name, pairs, published_as(sequences) if group == "all" else None
            )
            for variant, accuracy in context.variants(*curves).items():
                outcome.plot("accuracy", name, variant, THRESHOLDS, accuracy.mean(axis=0))
            raw, refined = np.array([pair.corner_errors for pair in pairs]).T
            context.compare("hpatches_homography", name, raw, refined, _corner_aucs, "pairs")
        for name, pairs in sequences.items():
            _compare(context, "hpatches_sequences", name, pairs)


def _compare(
    context: Context, table: str, name: str, pairs: list[ScoredPair], paper: str | None = None
) -> np.ndarray:
    """Returns the (variants, pairs, THRESHOLDS) accuracies. Every pair counts the same."""
    curves = np.array(
        [[share_within(errors, THRESHOLDS) for errors in pair.errors.values()] for pair in pairs]
    ).swapaxes(0, 1)
    counts = {
        "features": round(np.mean([pair.features for pair in pairs])),
        "matches": round(np.mean([len(pair.matches) for pair in pairs])),
        "pairs": len(pairs),
    }
    context.compare(table, name, curves[0], curves[1], _accuracies, "pairs", (counts, counts), paper)
    return curves


def _accuracies(curves: np.ndarray) -> Metrics:
    fine, whole = np.split(curves.mean(axis=0), [len(SUBPIXEL_THRESHOLDS)])
    metrics: Metrics = {f"auc_{limit}px": matching_auc(whole, limit) for limit in (2, 5, 10)}
    return metrics | {"mma_0.25px": fine[0], "mma_0.5px": fine[1], "mma_1px": whole[0], "mma_3px": whole[2]}


def _corner_aucs(errors: np.ndarray) -> Metrics:
    return {f"auc_{limit}px": error_auc(errors, limit) for limit in CORNER_THRESHOLDS}
