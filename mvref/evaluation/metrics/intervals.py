"""The noise of a difference between two variants that were measured on the same queries, pairs or scenes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

RESAMPLES = 400
_CONFIDENCE = 0.95

Units = np.ndarray | Sequence[Any]  # an entry for each query, pair or scene
Summary = Callable[[Any], Mapping[str, float | None]]  # from some of the units to the figures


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
