"""The rows of one or more runs as tables of text, beside the published figures."""

import csv
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import resources
from typing import Any, NamedTuple

from mvref.evaluation.metrics.intervals import merge_seeds
from mvref.evaluation.outcome import RAW, Outcome, Row, flattened, is_among
from mvref.io.config import find_config, shipped_names

GAINS = "A difference is followed by half the width of its paired 95% interval, over what its row names."
SEEDS = "A row of several seeds has their mean, and their standard deviation in brackets."
IGNORED = "The settings under `ignored` had no effect: those rows do not measure them."
# Settings that say where or how fast a run happens, or that the table's own columns show.
UNREMARKABLE = {"data_root", "data_dir", "scenes", "cache_dir", "label", "variant", "threads", "device"}
UNREMARKABLE |= {"work_dir", "progress", "slurm", "slurm_options", "download", "allow_seen", "training_seed"}
DIGITS = {"rotation_deg": 4, "focal_percent": 3, "reprojection_px": 3, "threshold": 3, "position_ppm": 0}
DIGITS |= {"rotation_mdeg": 1, "held_out_px": 3, "epipolar_px": 3, "seconds": 1, "median_deg": 3}
# `published.csv` holds the results of "Multi-View Optimization of Local Feature Geometry", by its authors.
CREDIT = "Published rows are those of Dusmanu, Schönberger and Pollefeys (ECCV 2020), with their network."
INTERNET = ("madridmetropolis", "gendarmenmarkt", "toweroflondon")
_TASKS = ("hpatches", "match_filtering", "triangulation", "localization", "sfm")
# Folder names that are not just another spelling of the paper's name.
ALIASES = {"deliveryarea": "delivarea", "fountainp11": "fountain", "herzjesusp8": "herzjesu"}


class Names(NamedTuple):
    """What tables call a run. Each name lists the settings that tell it from other runs of that name."""

    feature: str
    variant: str
    aligner: str
    ignored: str

    def __str__(self) -> str:
        ignored = f"ignoring {self.ignored}" if self.ignored else ""
        return ", ".join(filter(None, [self.feature, self.variant, self.aligner, ignored]))


class Line(NamedTuple):
    dataset: str
    names: Names
    row: Row
    cause: str = ""  # of a failure
    is_published: bool = False

    @property
    def figures(self) -> dict[str, float | None]:
        """The metrics, and what is known of their noise, as numbers."""
        figures = dict(self.row.metrics)
        for key, gain in self.row.gains.items():
            figures |= zip((f"{key}_gain", f"{key}_gain_low", f"{key}_gain_high"), gain, strict=True)
        figures |= {f"{key}_seed_sd": value for key, value in self.row.spread.items()}
        return figures | ({"seeds": self.row.seeds} if self.row.seeds else {})


@dataclass(frozen=True)
class Table:
    key: str
    lines: list[Line]
    title: str = ""
    digits: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def metrics(self) -> list[str]:
        measured = [line.row for line in self.lines if not line.is_published]
        metrics = list(dict.fromkeys(metric for row in measured for metric in row.metrics))
        return (metrics or ["result"]) + ["seeds"] * any(row.seeds for row in measured)

    @cached_property
    def names(self) -> list[str]:
        """The columns before the figures. The last two are left out where they would be empty."""
        used = [key for key in ("aligner", "ignored") if any(getattr(one.names, key) for one in self.lines)]
        return ["data", "feature", "variant", *used]

    @property
    def header(self) -> list[str]:
        return [*self.names, *self.metrics]

    @property
    def rows(self) -> list[list[str]]:
        """The cells as text. A row with gains is followed by a row of those."""
        rows = []
        for line in self.lines:
            row, cells = line.row, {key: self._cell(line, key) for key in self.metrics}
            rows.append(self._row(line, line.names, {self.metrics[0]: "failed"} if line.cause else cells))
            if row.gains:
                names = line.names._replace(variant=f"{line.names.variant} - {row.baseline} ({row.units})")
                rows.append(self._row(line, names, {key: self._gain(row, key) for key in row.gains}))
        return rows

    def figures(self) -> list[list[Any]]:
        """The header and the measured rows, with numbers for cells."""
        lines = [line for line in self.lines if not line.is_published]
        keys = list(dict.fromkeys([*self.metrics, *(key for line in lines for key in line.figures)]))
        rows = [[line.dataset, *line.names, *map(line.figures.get, keys), line.cause] for line in lines]
        return [["data", *Names._fields, *keys, "failure"], *rows]

    def _row(self, line: Line, names: Names, cells: Mapping[str, str]) -> list[str]:
        named = (getattr(names, key) or "-" for key in self.names[1:])
        return [line.dataset, *named, *(cells.get(key, "-") for key in self.metrics)]

    def _cell(self, line: Line, key: str) -> str:
        if (value := line.figures.get(key)) is None:
            return "-"
        if line.is_published:
            return f"{value:,g}"
        digits = self.digits.get(key, 2)
        text = f"{value:,}" if isinstance(value, int) else f"{value:,.{digits}f}"
        return f"{text} ({line.row.spread[key]:,.{digits}f})" if key in line.row.spread else text

    def _gain(self, row: Row, key: str) -> str:
        gain, low, high = row.gains[key]
        digits = self.digits.get(key, 2)
        return f"{gain:+,.{digits}f} ± {(high - low) / 2:,.{digits}f}"


def run_names(runs: Sequence[Outcome]) -> list[Names]:
    described = [(run.task, _plain_names(run), _settings(run)) for run in runs]

    def told_apart(column: str, task: str, names: Names, settings: dict[str, Any]) -> str:
        name = getattr(names, column)
        alike = [other for kind, its, other in described if (kind, getattr(its, column)) == (task, name)]
        for key, value in settings.items():
            if _column_of(key) == column and any(other.get(key, value) != value for other in alike):
                name += f" {key.removeprefix('refine.aligner_settings.')}={value}"
        return name.strip()

    return [one[1]._replace(**{key: told_apart(key, *one) for key in Names._fields[:3]}) for one in described]


def _plain_names(run: Outcome) -> Names:
    def with_weights(name: str, of_aligner: bool) -> str:
        weights = [one for one in run.named_weights if (one.role == "aligner") == of_aligner]
        files = [f"{'stand-in ' * (one.origin == 'stand-in')}{one.file} {one.sha256[:8]}" for one in weights]
        return f"{name} ({', '.join(files)})" if files else name

    aligner = with_weights(run.aligner.rpartition(":")[2], True)
    aligner += f" (has seen {', '.join(run.leaked)})" if run.leaked else ""
    ignored = " ".join(f"{key}={value}" for key, value in run.ignored.items())
    return Names(with_weights(run.label, False), run.variant, aligner, ignored)


def _settings(run: Outcome) -> dict[str, Any]:
    """The settings that may tell a run from others. A group goes by the name of its class."""
    settings = {}
    for key, value in flattened(run.settings).items():
        if key.endswith("._target_"):
            key, value = key.removesuffix("._target_"), value.rpartition(".")[2].lower()
        if UNREMARKABLE.isdisjoint(key.split(".")) and not is_among(key, run.ignored):
            settings[key] = value
    return settings


def _column_of(key: str) -> str:
    if is_among(key, ["refine.aligner", "refine.aligner_settings", "refine.weights"]):
        return "aligner"
    return "variant" if key.startswith("refine.") or key == "precision" else "feature"


def row_names(run: Outcome, names: Names, variant: str) -> Names:
    """The names of a row or curve. A baseline owes nothing to the aligner or the refinement's settings."""
    return names if variant == run.variant else Names(names.feature, variant, "", "")


def make_tables(runs: Sequence[Outcome]) -> list[Table]:
    runs = merge_seeds(runs)
    named = list(zip(runs, run_names(runs), strict=True))
    entries = [(run, its, row, row_names(run, its, row.variant)) for run, its in named for row in run.rows]
    # A sweep over refinements repeats its baselines. Where they differ, each says whose it is.
    figures = defaultdict(list)
    for _, _, row, shown in entries:
        figures[row.table, row.dataset, shown].append(row.metrics)
    lines: dict[str, dict[str, list[Line]]] = {}

    def add(line: Line) -> None:
        known = lines.setdefault(line.row.table, {}).setdefault(line.dataset, [])
        if all((other.names, other.row.metrics) != (line.names, line.row.metrics) for other in known):
            known.append(line)

    for run, names, row, shown in entries:
        if shown != names and any(other != row.metrics for other in figures[row.table, row.dataset, shown]):
            shown = names._replace(variant=f"{row.variant} beside {names.variant}")
        add(Line(row.dataset, shown, row))
        if paper := published(run, row):
            network = "" if row.variant == RAW else "the paper's network"
            credit = Names(shown.feature, f"{row.variant}, published", network, "")
            add(Line(row.dataset, credit, Row(row.table, "", "", dict(paper)), is_published=True))
    for run, names in named:
        key = next((row.table for other, _, row, _ in entries if run.task in ("", other.task)), run.task)
        for name, cause in run.failures.items():
            add(Line(name, names, Row(key or "jobs", "", "", {}), cause))
    titles = {key: title for run in runs for key, title in run.titles.items()}
    digits = DIGITS | {key: count for run in runs for key, count in run.digits.items()}
    return [
        Table(key, [line for part in table.values() for line in part], titles.get(key, key), digits)
        for key, table in lines.items()
    ]


def remarks(runs: Sequence[Outcome], tables: Sequence[Table]) -> list[str]:
    lines = [line for table in tables for line in table.lines]
    applies = {
        GAINS: any(line.row.gains for line in lines),
        SEEDS: any(line.row.spread for line in lines),
        CREDIT: any(line.is_published for line in lines),
        IGNORED: any(run.ignored for run in runs),
    }
    return list(dict.fromkeys([*filter(applies.get, applies), *(note for run in runs for note in run.notes)]))


def records(runs: Sequence[Outcome]) -> list[str]:
    """The code and the weights that made the results."""
    code = [run.mvref for run in runs if run.mvref]
    lines = [f"Made by mvref {one['version']}, commit {one['commit'] or 'unknown'}." for one in code]
    for run in runs:
        lines += [f"The {w.role}'s {w.origin} {w.file} has SHA-256 {w.sha256}." for w in run.weights]
        files = ", ".join(one.file for one in run.weights if one.role == "aligner")
        lines += [f"{files} saw in {use}: {', '.join(met)}." for use, met in run.seen_scenes.items() if met]
    return list(dict.fromkeys(lines))


def failures(runs: Sequence[Outcome]) -> list[str]:
    return [
        f"Failed: {scene} with {names}: {cause}"
        for names, run in zip(run_names(runs), runs, strict=True)
        for scene, cause in run.failures.items()
    ]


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
    if not run.mvref or name not in shipped_names("feature") or run.task not in _TASKS:
        return False
    if any(one.role != "aligner" for one in run.named_weights) or run.leaked:
        return False
    papers = {"task": run.task, "feature": name, "matcher": "nearest"}
    wanted, given = flattened({key: find_config(key, papers[key]) for key in papers}), flattened(run.settings)
    free = [*run.ignored, "task._target_", "feature.weights", "feature.descriptor_weights"]
    return all(given.get(key) == value for key, value in wanted.items() if not is_among(key, free))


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
