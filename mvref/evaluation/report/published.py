"""The figures of Dusmanu, Schönberger and Pollefeys, "Multi-View Optimization of Local Feature Geometry",
ECCV 2020. `published.csv` holds the numbers of that paper's tables; they are its authors' results."""

import csv
import re
from functools import cache
from importlib import resources
from typing import Any

from omegaconf import OmegaConf

from mvref.evaluation.ignored import is_among
from mvref.evaluation.outcome import Outcome, Row
from mvref.io.config import shipped_names

CREDIT = "Published rows are those of Dusmanu, Schönberger and Pollefeys (ECCV 2020), with their network."
INTERNET = ("madridmetropolis", "gendarmenmarkt", "toweroflondon")
# Folder names that are not just another spelling of the paper's name.
ALIASES = {"deliveryarea": "delivarea", "fountainp11": "fountain", "herzjesusp8": "herzjesu"}


def published(run: Outcome, row: Row) -> dict[str, float]:
    """The paper's figures for the same data, protocol and variant; empty if it has none."""
    dataset = _spelling(row.published_as or "")
    if not dataset or not _follows_paper(run, dataset in INTERNET):
        return {}
    key = dataset, run.feature, row.variant
    # The ablation is a triangulation, with more columns.
    tables = ("ablation", row.table) if row.table == "triangulation" else (row.table,)
    return {metric: value for table in tables for metric, value in _figures().get((table, *key), {}).items()}


def _follows_paper(run: Outcome, is_internet: bool) -> bool:
    """Whether all but the refinement is as in the paper. Earlier results do not record their weights."""
    name = "d2net_multiscale" if is_internet and run.feature == "d2net" else run.feature
    if not run.mvref or name not in shipped_names("feature") or run.task not in shipped_names("task"):
        return False
    if any(one.role != "aligner" for one in run.named_weights) or run.leaked:
        return False
    return all(
        run.settings[group].get(key) == value
        for group, choice in {"task": run.task, "feature": name, "matcher": "nearest"}.items()
        for key, value in _shipped(group, choice).items()
        if not key.endswith("weights") and not is_among(f"{group}.{key}", run.ignored)
    )


@cache
def _shipped(group: str, name: str) -> Any:
    text = (resources.files("mvref.conf") / group / f"{name}.yaml").read_text(encoding="utf-8")
    return OmegaConf.to_container(OmegaConf.create(text))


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
