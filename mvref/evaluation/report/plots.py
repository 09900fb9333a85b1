"""The paper's kinds of plot, for one run or for a sweep."""

import io
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure

from mvref.evaluation.metrics.intervals import merge_seeds
from mvref.evaluation.outcome import RAW, Curve, Outcome, Plot
from mvref.evaluation.report.tables import Names, row_names, run_names

COLUMNS = 3
RAW_COLOUR, REFINED_COLOUR = "#d95f02", "#1f66b3"
MARKERS = "osD^vP*X"
_LOG_X = ("log", "linear")
PLOTS = {
    "accuracy": Plot("Mean matching accuracy", "threshold (px)", "correct matches (%)", top=100),
    "localization": Plot("Queries localised", "position threshold (mm)", "queries (%)", _LOG_X, 102),
    "pose": Plot("Pairs within a pose error", "threshold (degrees)", "pairs (%)", _LOG_X, 102),
    "filtering": Plot("Correct and wrong matches, and the filter's threshold", "", "share of the group (%)"),
    "run_time": Plot("Time to partition and solve, against the graph's size", "", "seconds", ("log", "log")),
}


class Series(NamedTuple):
    names: Names
    curve: Curve
    is_baseline: bool


def draw_plots(runs: Sequence[Outcome], extension: str = "png") -> dict[str, tuple[str, bytes]]:
    """A caption and a PNG or PDF for each kind of plot. A baseline that the runs share is drawn once."""
    runs, pictures = merge_seeds(runs), {}
    named = list(zip(run_names(runs), runs, strict=True))
    for kind, plot in (PLOTS | {kind: plot for run in runs for kind, plot in run.plots.items()}).items():
        panels: dict[tuple[str, str], list[Series]] = {}
        for names, run in named:
            for curve in (curve for curve in run.curves if curve.plot == kind):
                title = {"filtering": str(names), "run_time": ""}.get(kind, curve.panel)
                shown = row_names(run, names, curve.variant)
                panel = panels.setdefault((title, plot.x or curve.panel), [])
                if (series := Series(shown, curve, shown != names)) not in panel:
                    panel.append(series)
        if panels and (kind != "run_time" or all(len(panel) > 1 for panel in panels.values())):
            pictures[kind] = plot.caption, as_bytes(_draw(plot, panels), extension)
    return pictures


def _draw(plot: Plot, panels: Mapping[tuple[str, str], list[Series]]) -> Figure:
    columns, rows = min(COLUMNS, len(panels)), -(-len(panels) // COLUMNS)
    figure = Figure(figsize=(3.3 * max(columns, 1.5) + 2.8, 3.2 * rows), layout="constrained")
    everything = [entry for panel in panels.values() for entry in panel]
    features = list(dict.fromkeys(one.names.feature for one in everything))
    variants = list(dict.fromkeys(one.names[1:] for one in everything if not one.is_baseline))
    legend = {}
    for number, ((title, x_label), panel) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number, xscale=plot.scales[0], yscale=plot.scales[1])
        for names, curve, is_baseline in panel:
            variant = -1 if is_baseline else variants.index(names[1:])
            colour = features.index(names.feature) if len(features) > 1 else variant + 1
            marker = None if is_baseline else MARKERS[variant % len(MARKERS)]
            style = _style(curve, colour, marker, len(variants) > 1)
            line = axes.plot(curve.x, curve.y, **style)[0] if curve.y else axes.axvline(curve.x[0], **style)
            legend[curve.variant if curve.plot == "filtering" else str(names)] = line
        axes.set(title=as_text(title), xlabel=as_text(x_label), ylabel=as_text(plot.y))
        if plot.scales[1] == "linear":
            axes.set_ylim(0, plot.top)
        else:
            axes.set(xlim=_decades(axes.get_xlim()), ylim=_decades(axes.get_ylim()))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), map(as_text, legend), loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _decades(limits: tuple[float, float]) -> tuple[float, float]:
    """Logarithmic limits widened to whole decades, so that every axis has labelled ticks."""
    return 10.0 ** math.floor(math.log10(limits[0])), 10.0 ** math.ceil(math.log10(limits[1]))


def _style(curve: Curve, colour: int, marker: str | None, several: bool) -> dict[str, Any]:
    dashes = "--" if curve.variant.endswith(RAW) else "-"
    if curve.plot == "filtering":
        named = {"correct": REFINED_COLOUR, "wrong": RAW_COLOUR}.get(curve.variant.partition(",")[0], "black")
        return {"color": named, "linestyle": dashes if curve.y else ":"}
    style = {"color": colormaps["tab10"](colour % 10), "linestyle": dashes}
    if curve.plot == "run_time":
        return style | {"linestyle": "", "marker": marker}
    return style | {"marker": marker, "markevery": 0.1} if several else style


def as_text(text: str) -> str:
    """Text as matplotlib shows it literally, which takes dollar signs for mathematics."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def as_bytes(figure: Figure, extension: str = "png") -> bytes:
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra would print its notes on every font
    blank = dict.fromkeys(["Software"] if extension == "png" else ["Creator", "CreationDate"])
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
        figure.savefig(buffer := io.BytesIO(), format=extension, dpi=100, metadata=blank)
    return buffer.getvalue()
