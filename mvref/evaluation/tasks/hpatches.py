"""Mean matching accuracy on HPatches. The first image's keypoint stays, and its match moves."""

from dataclasses import dataclass

import numpy as np

from mvref.evaluation.context import Context
from mvref.evaluation.metrics.curves import PIXEL_THRESHOLDS, matching_auc, share_within
from mvref.evaluation.metrics.models import Metrics
from mvref.evaluation.tasks.homographies import ScoredPair, score_sequences

GROUPS = {"illumination": "i_", "viewpoint": "v_", "all": ""}


@dataclass
class HPatches:
    def run(self, context: Context) -> None:
        sequences, outcome = score_sequences(context), context.outcome
        for group, prefix in GROUPS.items():
            pairs = [pair for name, own in sequences.items() if name.startswith(prefix) for pair in own]
            name = outcome.without_failures(
                group, [name for name in outcome.failures if name.startswith(prefix)]
            )
            for variant, (accuracy, metrics) in _summaries(pairs).items():
                outcome.add("hpatches", name, variant, metrics, "HPatches" if group == "all" else None)
                outcome.plot("accuracy", name, variant, PIXEL_THRESHOLDS, accuracy)
        for name, pairs in sequences.items():
            for variant, (_, metrics) in _summaries(pairs).items():
                outcome.add("hpatches_sequences", name, variant, metrics)


def _summaries(pairs: list[ScoredPair]) -> dict[str, tuple[np.ndarray, Metrics]]:
    """Each variant's curve and figures. Every pair counts the same, however many matches it has."""
    summaries = {}
    for variant in pairs[0].errors if pairs else ():
        accuracy = np.mean([share_within(pair.errors[variant], PIXEL_THRESHOLDS) for pair in pairs], axis=0)
        metrics: Metrics = {f"auc_{limit}px": matching_auc(accuracy, limit) for limit in (2, 5, 10)}
        metrics |= {f"mma_{limit}px": accuracy[limit - 1] for limit in (1, 3)}
        metrics["features"] = round(np.mean([pair.features for pair in pairs]))
        metrics["matches"] = round(np.mean([len(pair.matches) for pair in pairs]))
        summaries[variant] = accuracy, metrics | {"pairs": len(pairs)}
    return summaries
