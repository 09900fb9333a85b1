"""The figures of Dusmanu, Schönberger and Pollefeys, "Multi-View Optimization of Local Feature Geometry",
ECCV 2020. `published.csv` holds the numbers of that paper's tables; they are its authors' results."""

import csv
import re
from functools import cache
from importlib import resources

from mvref.evaluation.outcome import Row

CREDIT = "In brackets: as published by Dusmanu, Schönberger and Pollefeys (ECCV 2020), with their network."
# Folder names that are not just another spelling of the paper's name.
ALIASES = {"deliveryarea": "delivarea", "fountainp11": "fountain", "herzjesusp8": "herzjesu"}


def published(feature: str, row: Row) -> dict[str, float]:
    """The paper's figures for the same feature, data and variant; empty if it has none."""
    key = _spelling(row.published_as or row.dataset), feature, row.variant
    # The ablation is a triangulation, with more columns.
    tables = ("ablation", row.table) if row.table == "triangulation" else (row.table,)
    return {metric: value for table in tables for metric, value in _figures().get((table, *key), {}).items()}


def _spelling(dataset: str) -> str:
    letters = re.sub(r"[\W_]", "", dataset.lower())
    return ALIASES.get(letters, letters)


@cache
def _figures() -> dict[tuple[str, ...], dict[str, float]]:
    figures: dict[tuple[str, ...], dict[str, float]] = {}
    text = (resources.files("mvref.evaluation.report") / "published.csv").read_text(encoding="utf-8")
    for table, dataset, feature, variant, metric, value in list(csv.reader(text.splitlines()))[1:]:
        figures.setdefault((table, _spelling(dataset), feature, variant), {})[metric] = float(value)
    return figures
