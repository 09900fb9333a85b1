"""Single matches against their true positions, with the wrong matches left in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mvref.evaluation.alignment import rendered
from mvref.evaluation.alignment.datasets import LAYOUT, Group, find_groups, has_matches
from mvref.evaluation.alignment.pairs import REACH, TruePair
from mvref.evaluation.alignment.scores import Aligned, Measures, align_pair, measure
from mvref.evaluation.context import Context
from mvref.evaluation.task import MATCH_FILTER, MULTIVIEW, Task
from mvref.evaluation.tasks.pictures import Example, add_worst_picture, worst_match
from mvref.progress import with_progress

_OF_ALIGNERS = ("left_alone", "wrong_moved", "ranking")  # measures that raw matches do not have
_OF_BINS = ("within_0.5px", "within_1px", "worse", "left_alone")
_PERCENTAGES = (*_OF_BINS, "within_0.25px", "within_2px", "wrong_moved")
Bin = tuple[str, str]  # a table and a row of it


class ScoredPair(NamedTuple):
    measures: dict[Bin | None, tuple[int, Measures, Measures]]  # fixable matches, raw, refined; None for all
    given: int  # matches, with the wrong ones
    seconds: float
    worst: list[Example]


@dataclass
class Alignment(Task):
    pairs: Annotated[int | None, Field(ge=1)] = None  # of each group

    _loaded = False
    layout = LAYOUT
    digits: ClassVar = dict.fromkeys(_PERCENTAGES, 1) | {"median_px": 3}
    titles: ClassVar = {
        "alignment": f"Matches that start within {REACH:g} px of their truth (%): means over pairs",
        "alignment_groups": "By group",
        "alignment_start": "By the start's error, with all matches pooled",
        "alignment_scale": "By change of scale",
        "alignment_viewpoint": "By change of viewpoint",
        "alignment_edge": "By distance to a depth edge",
    }

    def unread(self, root: Path | None) -> tuple[str, ...]:
        matching = ("feature", "matcher", "precomputed", "seed") if has_matches(root) else MATCH_FILTER
        return (*MULTIVIEW, *matching, "pairs", "refine.skip_unreadable")

    def run(self, context: Context) -> None:
        found = find_groups(context.data_root)
        scored = context.each(lambda _: map(Path, found), lambda one: found[one.name], self._scored)
        groups = {name: pairs for name, pairs in scored.items() if pairs}
        if not (pairs := [pair for group in groups.values() for pair in group]):
            context.outcome.failures["all"] = "no pair has a match to score"
            return
        refused = len(context.outcome.failures)
        _compare(context, "alignment", f"all but {refused} refused" if refused else "all", pairs, None)
        for name, group in groups.items() if len(groups) > 1 else ():
            _compare(context, "alignment_groups", name, group, None)
        for table, name in filter(None, pairs[0].measures):
            _compare(context, table, name, pairs, (table, name))
        worst = [[example for pair in group for example in pair.worst] for group in groups.values()]
        if any(worst):
            add_worst_picture(context, worst)
        if not context.data_root:
            context.note(f"The pairs are those of the rendered set, version {rendered.VERSION}.")

    def _scored(self, context: Context, group: Group) -> list[ScoredPair]:
        scored = []
        for pair in with_progress(group(context, self.pairs), "Aligning", context.options.progress):
            with context.failing(pair.name):
                pair.check()
            if pair.name in context.outcome.failures:
                continue
            if not pair.fixable.any():
                context.note(f"{pair.name}: left out, as none of its matches is right.")
                continue
            aligned, measures = self._aligned(context, pair), {}
            for key, rows in [(None, np.ones(len(pair.truth), bool)), *_bins(pair)]:
                raw = measure(pair, align_pair(None, pair), rows) | dict.fromkeys(_OF_ALIGNERS, np.nan)
                measures[key] = int(pair.fixable[rows].sum()), raw, measure(pair, aligned, rows)
            scored.append(ScoredPair(measures, len(pair.truth), aligned.seconds, worst_match(pair, aligned)))
        return scored

    def _aligned(self, context: Context, pair: TruePair) -> Aligned:
        def compute() -> dict[str, Any]:
            if not self._loaded:  # so that no pair's time includes loading the aligner's code
                few = replace(pair, points0=pair.points0[:40], points1=pair.points1[:40])
                align_pair(context.aligner, few)
                self._loaded = True
            return align_pair(context.aligner, pair)._asdict()

        inputs = context.options.device, context.options.workers, pair.image0, pair.image1
        arrays = context.aligned("aligned", [*inputs, pair.points0, pair.points1], compute)
        return Aligned(arrays["points"], arrays["confidence"], float(arrays["seconds"]))


def _bins(pair: TruePair) -> Iterator[tuple[Bin, np.ndarray]]:
    """Each bin with its (M,) flags. A match whose value is not known is in no bin of that table."""
    with np.errstate(all="ignore"):
        scale = np.exp(np.abs(np.log(np.abs(np.linalg.det(pair.shapes)))) / 2)
    for table, values, limits, unit in (
        ("start", pair.errors(pair.points1), (0, 1, 2, 4, REACH), "px"),
        ("scale", scale, (1, 1.25, 1.6, 2, np.inf), "times"),
        ("viewpoint", pair.degrees, (0, 15, 30, 45, np.inf), "degrees"),
        ("edge", pair.edge_distance, (0, 4, 8, 16, np.inf), "px"),
    ):
        for low, high in pairwise(limits):
            name = f"{low:g} to {high:g}" if high < np.inf else f"over {low:g}"
            yield (f"alignment_{table}", f"{name} {unit}"), (values >= low) & (values < high)


def _compare(context: Context, table: str, name: str, pairs: list[ScoredPair], among: Bin | None) -> None:
    """Add rows in which every pair counts the same; or in a bin, where pairs have few, every match."""
    if not (parts := [pair.measures[among] for pair in pairs if pair.measures[among][0]]):
        return
    counts, *sides = zip(*parts, strict=True)
    keys, weights = (_OF_BINS, counts) if among else (tuple(sides[0][0]), [1] * len(parts))

    def summarise(units: np.ndarray) -> Measures:
        weight, values = units[:, :1], units[:, 1:]
        with np.errstate(invalid="ignore"):
            means = np.nansum(weight * values, axis=0) / (weight * np.isfinite(values)).sum(axis=0)
        return dict(zip(keys, means, strict=True))

    raw, refined = (np.c_[weights, [[row[key] for key in keys] for row in side]] for side in sides)
    sizes = {"pairs": len(parts), "matches": sum(counts)}
    speed = round(sum(pair.given for pair in pairs) / sum(pair.seconds for pair in pairs))
    details = sizes, sizes if among else sizes | {"matches_per_second": speed}
    context.compare(table, name, raw, refined, summarise, "pairs", details)
