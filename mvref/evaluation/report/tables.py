"""The rows of one or more runs as tables of text, beside the published figures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mvref.evaluation.outcome import Outcome
from mvref.evaluation.report.published import CREDIT, published

TITLES = {
    "refine": "Refinement",
    "cameras": "Cameras",
    "hpatches": "Matching accuracy on HPatches (%)",
    "hpatches_sequences": "By sequence",
    "match_filtering": "Matches, and the share of them that the filter removes (%)",
    "gain": "Raw against refined keypoints: the mean over the seeds, and its standard deviation",
    "triangulation": "Triangulation with fixed cameras",
    "localization": "Localisation (AUC in %)",
    "sfm_each_model": "Structure from motion: each model",
    "sfm_common_images": "Structure from motion: the images that both models registered",
}
# Settings that say where or how fast a run happens, or that the table's own columns show.
UNREMARKABLE = {"data_root", "data_dir", "scenes", "cache_dir", "label", "variant", "threads", "device"}
UNREMARKABLE |= {"work_dir", "progress", "slurm", "slurm_options", "download"}
DIGITS = {"rotation_deg": 4, "focal_percent": 3, "reprojection_px": 3, "threshold": 3, "position_ppm": 0}
DIGITS |= {"rotation_mdeg": 1, "held_out_px": 3, "epipolar_px": 3, "seconds": 1}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    cites: bool  # whether any cell has a published figure


def run_labels(runs: Sequence[Outcome]) -> list[str]:
    """Each run's label, with the settings that tell it from others of the same label and variant."""
    settings = [dict(_flattened(run.settings)) for run in runs]
    kinds = [(run.task, run.label, run.settings.get("variant")) for run in runs]
    labels = []
    for run, own, kind in zip(runs, settings, kinds, strict=True):
        alike = [other for other, other_kind in zip(settings, kinds, strict=True) if other_kind == kind]
        differing = [
            key for key, value in own.items() if any(other.get(key, value) != value for other in alike)
        ]
        labels.append(" ".join([run.label, *(f"{key}={own[key]}" for key in differing)]))
    return labels


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if key == "_target_":
            yield prefix.rstrip("."), value.rpartition(".")[2].lower()
        elif key not in UNREMARKABLE:
            yield from (
                _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
            )


def make_tables(runs: Sequence[Outcome]) -> list[Table]:
    entries = [
        (label, run, row) for label, run in zip(run_labels(runs), runs, strict=True) for row in run.rows
    ]
    tables = []
    for name in dict.fromkeys(row.table for _, _, row in entries):
        own = [entry for entry in entries if entry[2].table == name]
        datasets = list(dict.fromkeys(row.dataset for _, _, row in own))
        metrics = list(dict.fromkeys(metric for _, _, row in own for metric in row.metrics))
        rows: list[list[str]] = []
        cites = False
        for label, run, row in sorted(own, key=lambda entry: datasets.index(entry[2].dataset)):
            paper = published(run.feature, row)
            cites |= bool(paper.keys() & metrics)
            cells = [
                row.dataset,
                label,
                row.variant,
                *(_cell(m, row.metrics.get(m), paper.get(m)) for m in metrics),
            ]
            if cells not in rows:  # a sweep over refinements repeats its baselines
                rows.append(cells)
        tables.append(Table(TITLES.get(name, name), ["data", "feature", "variant", *metrics], rows, cites))
    return tables


def _cell(metric: str, value: float | None, paper: float | None) -> str:
    digits = DIGITS.get(metric, 2)
    text = "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.{digits}f}"
    return text if paper is None else f"{text} ({paper:,g})"


def remarks(runs: Sequence[Outcome], tables: Sequence[Table]) -> list[str]:
    aligners = dict.fromkeys(run.settings.get("refine", {}).get("aligner", "unknown") for run in runs)
    notes = [f"Aligner: {', '.join(aligners)}.", *([CREDIT] if any(table.cites for table in tables) else [])]
    return list(dict.fromkeys(notes + [note for run in runs for note in run.notes]))


def failures(runs: Sequence[Outcome]) -> list[str]:
    labelled = zip(run_labels(runs), runs, strict=True)
    return [
        f"Failed: {name} with {label}: {cause}"
        for label, run in labelled
        for name, cause in run.failures.items()
    ]
