"""Runs that differ only in their seed, as one run with the mean and the spread."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mvref.evaluation.metrics.intervals import student_factor
from mvref.evaluation.outcome import Curve, Outcome, Row
from mvref.io.outputs.cache import digest

_SEEDS = ("seed", "training_seed")


def merge_seeds(runs: Sequence[Outcome]) -> list[Outcome]:
    groups: dict[str, list[Outcome]] = {}
    for run in runs:
        settings = {key: value for key, value in run.settings.items() if key not in _SEEDS}
        groups.setdefault(digest(run.task, run.label, run.aligner, run.named_weights, settings), []).append(
            run
        )
    merged = []
    for group in groups.values():
        by_seed = {digest(*map(run.settings.get, _SEEDS)): run for run in group}
        merged += [_merged(group)] if len(by_seed) == len(group) > 1 else group
    return merged


def _merged(runs: list[Outcome]) -> Outcome:
    rows: dict[tuple[str, ...], list[Row]] = {}
    curves: dict[tuple[object, ...], list[Curve]] = {}
    for run in runs:
        for row in run.rows:
            rows.setdefault((row.table, row.dataset, row.variant), []).append(row)
        for curve in run.curves:
            curves.setdefault((curve.plot, curve.panel, curve.variant, *curve.x), []).append(curve)
    seeds = [run.settings.get("seed") for run in runs]
    return replace(
        runs[0],
        settings=runs[0].settings | ({"seed": seeds} if len(set(seeds)) > 1 else {}),
        rows=list(map(_mean_row, rows.values())),
        curves=[replace(same[0], y=np.mean([one.y for one in same], 0).tolist()) for same in curves.values()],
        notes=[note for run in runs for note in run.notes],
        failures={
            f"{scene}, seed {run.settings.get('seed')}": cause
            for run in runs
            for scene, cause in run.failures.items()
        },
        ignored={
            key: seeds if key == "seed" else value for run in runs for key, value in run.ignored.items()
        },
        weights=list(dict.fromkeys(one for run in runs for one in run.weights)),
        leaked=sorted({scene for run in runs for scene in run.leaked}),
    )


def _mean_row(rows: list[Row]) -> Row:
    """A figure that any seed lacks has no mean. A gain's interval covers the units' noise and the seeds'."""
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
