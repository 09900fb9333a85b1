"""The paper's kinds of plot, for one run or for a sweep."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from mvref.evaluation.outcome import RAW, Curve

COLUMNS = 3
RAW_COLOUR, REFINED_COLOUR = "#d95f02", "#1f66b3"
MARKERS = "osD^vP*X"


@dataclass(frozen=True)
class Plot:
    caption: str
    x: str
    y: str
    scales: tuple[str, str] = ("linear", "linear")
    top: float | None = None


PLOTS = {
    "accuracy": Plot("Mean matching accuracy", "threshold (px)", "correct matches (%)", top=100),
    "localization": Plot(
        "Queries localised", "position threshold (mm)", "queries (%)", ("log", "linear"), 102
    ),
    "filtering": Plot("Correct and wrong matches, and the filter's threshold", "", "share of the group (%)"),
    "run_time": Plot(
        "Time to partition and solve, against the size of the graph", "", "seconds", ("log", "log")
    ),
}


def draw_plots(runs: Sequence[tuple[str, Sequence[Curve]]]) -> dict[str, bytes]:
    """A PNG for each kind of plot that the labelled runs have."""
    pictures = {}
    for kind, plot in PLOTS.items():
        panels: dict[tuple[str, str], list[tuple[str, Curve]]] = {}
        for label, curves in runs:
            for curve in (curve for curve in curves if curve.plot == kind):
                title = label if kind == "filtering" else "" if kind == "run_time" else curve.panel
                panels.setdefault((title, plot.x or curve.panel), []).append((label, curve))
        if panels and (kind != "run_time" or all(len(own) > 1 for own in panels.values())):
            pictures[kind] = _draw(plot, panels)
    return pictures


def _draw(plot: Plot, panels: Mapping[tuple[str, str], list[tuple[str, Curve]]]) -> bytes:
    columns, rows = min(COLUMNS, len(panels)), -(-len(panels) // COLUMNS)
    figure = Figure(figsize=(3.3 * max(columns, 1.5) + 2.2, 3.2 * rows), layout="constrained")
    everything = [entry for own in panels.values() for entry in own]
    labels = list(dict.fromkeys(label for label, _ in everything))
    variants = list(dict.fromkeys(curve.variant for _, curve in everything if curve.variant != RAW))
    legend = {}
    for number, ((title, x_label), own) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number, xscale=plot.scales[0], yscale=plot.scales[1])
        for label, curve in own:
            style = _style(curve, labels.index(label), variants)
            name = curve.variant if curve.plot == "filtering" else f"{label}, {curve.variant}"
            legend[name] = (
                axes.plot(curve.x, curve.y, **style)[0] if curve.y else axes.axvline(curve.x[0], **style)
            )
        axes.set(title=as_text(title), xlabel=x_label, ylabel=plot.y)
        if plot.scales[1] == "linear":
            axes.set_ylim(0, plot.top)
        else:
            axes.set(xlim=_decades(axes.get_xlim()), ylim=_decades(axes.get_ylim()))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(legend.values(), map(as_text, legend), loc="outside right upper", frameon=False, fontsize=9)
    return png(figure)


def _decades(limits: tuple[float, float]) -> tuple[float, float]:
    """Logarithmic limits widened to whole decades, so that every axis has labelled ticks."""
    return 10.0 ** math.floor(math.log10(limits[0])), 10.0 ** math.ceil(math.log10(limits[1]))


def _style(curve: Curve, run: int, variants: list[str]) -> dict[str, Any]:
    dashes = "--" if curve.variant.endswith(RAW) else "-"
    if curve.plot == "filtering":
        colour = {"correct": REFINED_COLOUR, "wrong": RAW_COLOUR}.get(
            curve.variant.partition(",")[0], "black"
        )
        return {"color": colour, "linestyle": dashes if curve.y else ":"}
    style = {"color": colormaps["tab10"](run % 10), "linestyle": dashes}
    if curve.plot == "run_time":
        return style | {"linestyle": "", "marker": MARKERS[variants.index(curve.variant) % len(MARKERS)]}
    if len(variants) > 1 and curve.variant != RAW:
        return style | {"marker": MARKERS[variants.index(curve.variant) % len(MARKERS)], "markevery": 0.1}
    return style


def as_text(text: str) -> str:
    """Matplotlib takes text between dollar signs for mathematics."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()
