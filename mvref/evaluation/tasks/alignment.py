"""Single matches against their true positions, with the wrong matches left in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.alignment import rendered
from mvref.evaluation.alignment.datasets import LAYOUT, Group, find_groups, has_matches
from mvref.evaluation.alignment.pairs import REACH, TruePair
from mvref.evaluation.alignment.picture import CAPTION, Example, draw_worst, worst_match
from mvref.evaluation.alignment.scores import Aligned, Measures, align_pair, measure
from mvref.evaluation.context import Context
from mvref.evaluation.ignored import MATCH_FILTER, MULTIVIEW
from mvref.evaluation.task import Task
from mvref.io.outputs.cache import digest
from mvref.progress import with_progress

_OF_ALIGNERS = ("left_alone", "wrong_moved", "ranking")  # which raw matches do not have
_OF_BINS = ("within_0.5px", "within_1px", "worse", "left_alone")


class Breakdown(NamedTuple):
    title: str
    value: Callable[[TruePair], np.ndarray]  # (M,) NaN where it is not known
    limits: tuple[float, ...]
    unit: str

    def bins(self, pair: TruePair) -> dict[str, np.ndarray]:
        values, bins = self.value(pair), {}
        for low, high in pairwise(self.limits):
            name = f"{low:g} to {high:g}" if high < np.inf else f"over {low:g}"
            bins[name + self.unit] = (values >= low) & (values < high)
        return bins


def _scale_change(pair: TruePair) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.exp(np.abs(np.log(np.abs(np.linalg.det(pair.shapes)))) / 2)


BREAKDOWNS = {
    "alignment_start": Breakdown(
        "the start's error", lambda pair: pair.errors(pair.points1), (0, 1, 2, 4, REACH), " px"
    ),
    "alignment_scale": Breakdown("change of scale", _scale_change, (1, 1.25, 1.6, 2, np.inf), " times"),
    "alignment_viewpoint": Breakdown(
        "change of viewpoint", lambda pair: pair.degrees, (0, 15, 30, 45, np.inf), " degrees"
    ),
    "alignment_edge": Breakdown(
        "distance to a depth edge", lambda pair: pair.edge_distance, (0, 4, 8, 16, np.inf), " px"
    ),
}


class Scored(NamedTuple):
    """Some of the fixable matches of one pair."""

    matches: int
    raw: Measures
    refined: Measures


class ScoredPair(NamedTuple):
    whole: Scored
    bins: dict[tuple[str, str], Scored]  # by table and bin
    given: int  # matches, with the wrong ones
    seconds: float
    worst: list[Example]


@dataclass
class Alignment(Task):
    pairs: int | None = None  # of each group

    _loaded = False
    layout = LAYOUT
    smoke = ("task.pairs=1", "scenes=[wide,night]")
    digits: ClassVar = {"median_px": 3} | dict.fromkeys(
        [*_OF_BINS, "within_0.25px", "within_2px", "wrong_moved"], 1
    )
    titles: ClassVar = {
        "alignment": f"Matches that start within {REACH:g} px of their truth (%): means over pairs",
        "alignment_groups": "By group",
    } | {key: f"By {breakdown.title}: shares of all matches" for key, breakdown in BREAKDOWNS.items()}

    def unread(self, root: Path | None) -> tuple[str, ...]:
        matching = ("feature", "matcher", "precomputed", "seed") if has_matches(root) else MATCH_FILTER
        return (*MULTIVIEW, *matching, "pairs", "refine.skip_unreadable")

    def run(self, context: Context) -> None:
        if self.pairs is not None and (type(self.pairs) is not int or self.pairs < 1):
            raise InputError(f"task.pairs must be a whole number above 0, or null, not {self.pairs!r}")
        found = find_groups(context.data_root if context.has_data else None)
        work = context.each(
            [*map(Path, found)], lambda name: found[name.name], lambda one: self._group(context, one)
        )
        groups = {name: pairs for name, pairs in work if pairs}
        if not (pairs := [pair for group in groups.values() for pair in group]):
            context.fail("all", "no pair has a match to score")
            return
        refused = len(context.outcome.failures)
        _add_means(context, "alignment", f"all but {refused} refused" if refused else "all", pairs)
        for name, group in groups.items() if len(groups) > 1 else ():
            _add_means(context, "alignment_groups", name, group)
        for key in pairs[0].bins:
            _add_bin(context, *key, [pair.bins[key] for pair in pairs if pair.bins[key].matches])
        if examples := [
            worst for group in groups.values() if (worst := [e for one in group for e in one.worst])
        ]:
            context.pictures.append((CAPTION, draw_worst(examples)))
        if not context.has_data:
            context.outcome.notes.append(
                f"The pairs are those of the rendered set, version {rendered.VERSION}."
            )

    def _group(self, context: Context, group: Group) -> list[ScoredPair]:
        scored = []
        for name, load in with_progress(
            list(group(context, self.pairs)), "Aligning", context.options.progress
        ):
            try:
                pair = load()
                pair.check()
            except InputError as error:
                context.fail(name, error)
                continue
            if pair.fixable.any():
                scored.append(_score(pair, self._aligned(context, pair)))
            else:
                context.outcome.notes.append(f"{name}: left out, as none of its matches is right.")
        return scored

    def _aligned(self, context: Context, pair: TruePair) -> Aligned:
        def compute() -> dict[str, Any]:
            if not self._loaded:  # so that no pair's time includes loading the aligner's code
                align_pair(
                    context.aligner, replace(pair, points0=pair.points0[:40], points1=pair.points1[:40])
                )
                self._loaded = True
            return align_pair(context.aligner, pair)._asdict()

        options, inputs = context.options, (pair.image0, pair.image1, pair.points0, pair.points1)
        key = digest(context.aligner_key, options.max_shift, options.device, options.workers, *inputs)
        arrays = context.cache.arrays("aligned", key, compute)
        return Aligned(arrays["points"], arrays["confidence"], float(arrays["seconds"]))


def _score(pair: TruePair, aligned: Aligned) -> ScoredPair:
    unmoved = align_pair(None, pair)

    def among(rows: np.ndarray | bool) -> Scored:
        raw = measure(pair, unmoved, rows) | dict.fromkeys(_OF_ALIGNERS, np.nan)
        return Scored(int((pair.fixable & rows).sum()), raw, measure(pair, aligned, rows))

    bins = {
        (table, name): among(rows)
        for table, one in BREAKDOWNS.items()
        for name, rows in one.bins(pair).items()
    }
    return ScoredPair(among(True), bins, len(pair.truth), aligned.seconds, worst_match(pair, aligned))


def _add_means(context: Context, table: str, name: str, pairs: Sequence[ScoredPair]) -> None:
    """Every pair counts the same."""
    speed = round(sum(pair.given for pair in pairs) / sum(pair.seconds for pair in pairs))
    wholes = [pair.whole for pair in pairs]
    _compare(
        context, table, name, wholes, list(wholes[0].raw), [1] * len(pairs), {"matches_per_second": speed}
    )


def _add_bin(context: Context, table: str, name: str, parts: Sequence[Scored]) -> None:
    """Every match counts the same, since a pair may have only one in a bin."""
    if parts:
        _compare(context, table, name, parts, _OF_BINS, [part.matches for part in parts], {})


def _compare(
    context: Context,
    table: str,
    name: str,
    parts: Sequence[Scored],
    keys: Sequence[str],
    weights: list[int],
    speed: Measures,
) -> None:
    def summarise(units: np.ndarray) -> Measures:
        weight, values = units[:, :1], units[:, 1:]
        with np.errstate(invalid="ignore"):
            means = np.nansum(weight * values, axis=0) / (weight * np.isfinite(values)).sum(axis=0)
        return dict(zip(keys, means, strict=True))

    raw = np.column_stack([weights, [[part.raw[key] for key in keys] for part in parts]])
    refined = np.column_stack([weights, [[part.refined[key] for key in keys] for part in parts]])
    counts = {"pairs": len(parts), "matches": sum(part.matches for part in parts)}
    context.compare(table, name, raw, refined, summarise, "pairs", details=(counts, speed | counts))
