"""What a task finds, in the form that `metrics.json` stores.

The file holds `version` and the fields of `Outcome`. A figure that does not exist is null.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mvref.errors import InputError
from mvref.io.provenance import without_paths
from mvref.io.text import read_text

VERSION = 3
RAW = "raw"


@dataclass(frozen=True)
class Row:
    table: str
    dataset: str  # a scene, a sequence or a group of them
    variant: str  # "raw", or the name of the refinement
    metrics: dict[str, float | None]
    published_as: str | None = None  # the paper's name for the dataset, if the paper used these very data
    baseline: str = ""  # the variant that `gains` are over
    units: str = ""  # what their intervals are over, as "10 queries"
    gains: dict[str, list[float]] = field(default_factory=dict)  # the difference, and its 95% interval's ends
    seeds: int | None = None  # how many a sweep's row is the mean of
    spread: dict[str, float] = field(default_factory=dict)  # the standard deviations over those


@dataclass(frozen=True)
class Curve:
    plot: str  # a key of `plots.PLOTS` or of `Task.plots`
    panel: str
    variant: str
    x: list[float]
    y: list[float]


@dataclass(frozen=True)
class Plot:
    caption: str
    x: str
    y: str
    scales: Sequence[str] = ("linear", "linear")
    top: float | None = None


@dataclass(frozen=True)
class Weights:
    role: str  # "feature", "matcher", "pairs" or "aligner"
    file: str
    sha256: str
    origin: str  # "shipped", "official", "given", "stand-in" or "trained"


@dataclass
class Outcome:
    task: str
    feature: str
    label: str  # the feature, and what sets this run's apart; empty if the task uses none
    settings: dict[str, Any]
    rows: list[Row] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # by scene
    aligner: str = ""  # empty if the task uses none
    ignored: dict[str, Any] = field(default_factory=dict)  # settings that were changed to no effect
    mvref: dict[str, str | None] = field(default_factory=dict)  # its version and commit
    weights: list[Weights] = field(default_factory=list)
    seen_scenes: dict[str, list[str]] = field(default_factory=dict)  # by the aligner's weights, by use
    leaked: list[str] = field(default_factory=list)  # those of them that were evaluated
    titles: dict[str, str] = field(default_factory=dict)  # these three as the task declares them
    digits: dict[str, int] = field(default_factory=dict)
    plots: dict[str, Plot] = field(default_factory=dict)

    @classmethod
    def of_job(cls, job: Any) -> "Outcome":
        """What a `sweeps.Job` returned, or else its failure."""
        settings = {"variant": " ".join(job.varied or job.overrides)}
        failures = {f"job {job.number}": job.error}
        return cls("", "", "", settings, failures=failures) if job.error else job.value

    @property
    def variant(self) -> str:
        """What the refined rows are called."""
        return str(self.settings.get("variant", "refined"))

    @property
    def named_weights(self) -> list[Weights]:
        """The weights that a row must name, since a reader would assume others."""
        return [one for one in self.weights if one.origin in ("given", "stand-in")]

    def add(
        self, table: str, dataset: str, variant: str, metrics: Mapping[str, Any], paper: str | None = None
    ) -> None:
        numbers = {key: _number(value) for key, value in metrics.items()}
        self.rows.append(Row(table, dataset, variant, numbers, paper))

    def plot(self, plot: str, panel: str, variant: str, x: Any, y: Any) -> None:
        self.curves.append(Curve(plot, panel, variant, [float(v) for v in x], [float(v) for v in y]))

    def without_failures(self, name: str, among: Any = None) -> str:
        """The name of a mean, which must not hide that some of what it should cover failed."""
        failed = [scene for scene in self.failures if among is None or scene in among]
        return f"{name}, without {', '.join(failed)}" if failed else name

    def shareable(self) -> "Outcome":
        """A copy with no absolute path."""
        return _from_content(without_paths(asdict(self)))

    def as_json(self) -> str:
        return json.dumps({"version": VERSION} | asdict(self), indent=1) + "\n"

    @classmethod
    def read(cls, path: Path) -> "Outcome":
        text = read_text(path)
        try:
            content = json.loads(text)
            if (version := content.pop("version")) <= VERSION:
                return _from_content(_migrated(content, version))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{path}: not the metrics of an evaluation ({error})") from error
        raise InputError(f"{path} has format {version}, from a newer mvref; this one reads up to {VERSION}")


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys, such as "refine.rounds"."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def is_among(key: str, keys: Iterable[str]) -> bool:
    """Whether a dotted key is one of `keys`, or lies below one."""
    return any(key == other or key.startswith(f"{other}.") for other in keys)


def _migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Content in the present format. Version 2 added `aligner` and `ignored`, and version 3 the rest."""
    if version == 1 and content["task"] != "cameras":
        content["aligner"] = content["settings"].get("refine", {}).get("aligner", "")
    if version < 3 and content["task"] in ("localization", "gain"):
        content["notes"] += ["In this earlier result, only the refined queries left out unreliable points."]
    return content


def _from_content(content: dict[str, Any]) -> Outcome:
    kinds = {"rows": Row, "curves": Curve, "weights": Weights}
    lists: Any = {key: [kind(**one) for one in content.get(key, ())] for key, kind in kinds.items()}
    plots: Any = {key: Plot(**one) for key, one in content.get("plots", {}).items()}
    return Outcome(**{**content, **lists, "plots": plots})


def _number(value: Any) -> float | None:
    value = value.item() if hasattr(value, "item") else value
    return value if value is not None and math.isfinite(value) else None
