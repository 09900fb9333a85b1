"""Runs that differ only in their seed, as one run with the mean and the spread."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvref.evaluation.metrics.intervals import student_factor
from mvref.evaluation.outcome import Outcome, Row
from mvref.io.outputs.cache import digest

_SEEDS = ("seed", "training_seed")


def merge_seeds(runs: Sequence[Outcome]) -> list[Outcome]:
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
    rows, curves, failures, ignored = defaultdict(list), defaultdict(list), {}, {}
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
