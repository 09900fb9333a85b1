"""The noise of a difference: over the queries, pairs or scenes that both variants share, and over seeds."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mvref.evaluation.outcome import Outcome, Row
from mvref.io.outputs.cache import digest

RESAMPLES = 400
_CONFIDENCE = 0.95

Units = np.ndarray | Sequence[Any]  # an entry for each query, pair or scene
Summary = Callable[[Any], Mapping[str, float | None]]  # from some of the units to the figures
_SEEDS = ("seed", "training_seed")


def student_factor(count: int) -> float:
    """The half-width of the interval in standard errors, when those are estimated from `count` values."""
    return float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2))


def paired_margins(raw: Units, refined: Units, summarise: Summary) -> dict[str, float]:
    """Half the width of each figure's 95% interval of refined minus raw. A figure may have none.

    Both sides are resampled with the same draws. The bootstrap's standard error is widened as for
    Student's t, since its percentiles are too narrow for the ten queries that a scene has.
    """
    if (count := len(raw)) != len(refined):
        raise ValueError(f"raw has {count} units and refined has {len(refined)}, so they are not paired")
    if count < 2:
        return {}
    draws = np.sort(np.random.default_rng(0).integers(count, size=(RESAMPLES, count)))
    distinct, repeats = np.unique(draws, axis=0, return_inverse=True)
    names = list(summarise(raw))

    def figures(units: Units, rows: np.ndarray) -> np.ndarray:
        found = summarise(units[rows] if isinstance(units, np.ndarray) else [units[row] for row in rows])
        return np.array([found.get(name) for name in names], float)

    with np.errstate(invalid="ignore", divide="ignore"):
        gains = np.array([figures(refined, rows) - figures(raw, rows) for rows in distinct])[repeats.ravel()]
    factor = student_factor(count) * np.sqrt(count / (count - 1))
    return {
        name: float(factor * column[finite].std())
        for name, column, finite in zip(names, gains.T, np.isfinite(gains).T, strict=True)
        if finite.mean() >= (1 + _CONFIDENCE) / 2
    }


def merge_seeds(runs: Sequence[Outcome]) -> list[Outcome]:
    """The runs, with those that differ only in their seed as one, which has their mean and spread."""
    groups: dict[str, list[Outcome]] = {}
    for run in runs:
        settings = {key: value for key, value in run.settings.items() if key not in _SEEDS}
        key = digest(run.task, run.label, run.aligner, run.named_weights, settings)
        groups.setdefault(key, []).append(run)
    merged = []
    for group in groups.values():
        by_seed = {digest(*map(run.settings.get, _SEEDS)): run for run in group}
        merged += [_merged(group)] if len(by_seed) == len(group) > 1 else group
    return merged


def _merged(runs: list[Outcome]) -> Outcome:
    rows, curves = defaultdict(list), defaultdict(list)
    failures, ignored = dict[str, str](), dict[str, Any]()
    seeds = [run.settings.get("seed") for run in runs]
    for run, seed in zip(runs, seeds, strict=True):
        for row in run.rows:
            rows[row.table, row.dataset, row.variant].append(row)
        for curve in run.curves:
            curves[curve.plot, curve.panel, curve.variant, *curve.x].append(curve)
        failures |= {f"{scene}, seed {seed}": cause for scene, cause in run.failures.items()}
        ignored |= {key: seeds if key == "seed" else value for key, value in run.ignored.items()}
    return replace(
        runs[0],
        settings=runs[0].settings | ({"seed": seeds} if len(set(seeds)) > 1 else {}),
        rows=list(map(_mean_row, rows.values())),
        curves=[replace(same[0], y=np.mean([one.y for one in same], 0).tolist()) for same in curves.values()],
        notes=[note for run in runs for note in run.notes],
        failures=failures,
        ignored=ignored,
        weights=list(dict.fromkeys(one for run in runs for one in run.weights)),
        leaked=sorted({scene for run in runs for scene in run.leaked}),
    )


def _mean_row(rows: list[Row]) -> Row:
    """The mean of each figure that all seeds have. An interval covers the units' noise and the seeds'."""
    if len(rows) == 1:
        return replace(rows[0], seeds=1)
    metrics, spread, gains = dict.fromkeys(rows[0].metrics), {}, {}
    for key in metrics:
        if len(values := [value for row in rows if (value := row.metrics.get(key)) is not None]) == len(rows):
            metrics[key], spread[key] = statistics.mean(values), statistics.stdev(values)
        if all(key in row.gains for row in rows):
            gain, low, high = np.array([row.gains[key] for row in rows]).T
            between = student_factor(len(rows)) * gain.std(ddof=1) / math.sqrt(len(rows))
            mean, margin = float(gain.mean()), math.hypot((high - low).mean() / 2, between)
            gains[key] = [mean, mean - margin, mean + margin]
    return replace(rows[0], metrics=metrics, gains=gains, spread=spread, seeds=len(rows))
