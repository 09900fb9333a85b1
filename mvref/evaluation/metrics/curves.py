"""Shares of errors under thresholds, and the areas under those curves, in percent."""

from typing import Any

import numpy as np

Metrics = dict[str, Any]  # a number, or None or NaN where there is none
POSITION_FLOOR = 0.001  # metres; the reference cameras are no better than this


def share_within(errors: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The share within each threshold; 0 with no errors, since a pair without matches matched nothing."""
    return 100 * (errors[:, None] <= thresholds).sum(axis=0) / max(len(errors), 1)


def position_auc(errors: np.ndarray, limit: float) -> float:
    """The exact area up to `limit` under the share of queries localised, held flat below the floor."""
    return float(100 * np.clip(1 - np.where(errors <= POSITION_FLOOR, 0, errors) / limit, 0, 1).mean())


def error_auc(errors: np.ndarray, limit: float) -> float:
    """The area up to `limit` under the share of errors within a bound, as glue-factory and SuperGlue take it.

    They join the sorted errors by straight lines, which gives a little more than the area under the steps.
    """
    below = np.sort(errors[errors < limit])
    counts = np.arange(len(below) + 1)
    area = np.trapezoid([*counts, len(below)], [0, *below, limit])
    return float(100 * area / (limit * len(errors)))
