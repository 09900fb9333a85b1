"""The residuals of control points, check points and GPS positions, as text and for a page."""

import numpy as np

from mvref.photogrammetry.geometry.world import Residuals, World
from mvref.report import html
from mvref.report.typeset import aligned

_TITLES = {"control": "Control points", "check": "Check points", "gps": "GPS positions"}
_MOST_PHOTOS = 20  # in a summary


def residual_lines(world: World) -> list[str]:
    """The tables for a summary. Of many GPS positions, it has those that are furthest off."""
    lines = []
    for residuals in world.residuals:
        rows, title = np.arange(len(residuals.names)), _title(residuals)
        if residuals.kind == "gps" and len(rows) > _MOST_PHOTOS:
            rows = np.argsort(-residuals.lengths)[:_MOST_PHOTOS]
            title += f", the {_MOST_PHOTOS} largest"
        lines += [f"{title}:", *(f"  {n}".rstrip() for n in aligned(_cells(residuals, rows), 1).split("\n"))]
    return lines


def residual_sections(world: World) -> list[html.Html]:
    sections = []
    for residuals in world.residuals:
        header, *rows = _cells(residuals, np.arange(len(residuals.names)))
        sections += [html.tag("h2", _title(residuals)), html.table(header, rows)]
    return sections


def _title(residuals: Residuals) -> str:
    return f"{_TITLES[residuals.kind]}: model minus measured, in {residuals.unit}"


def _cells(residuals: Residuals, rows: np.ndarray) -> list[list[str]]:
    def figures(*values: float) -> list[str]:
        return ["-" if np.isnan(value) else f"{value:z.4f}" for value in values]

    cells = [["name", *residuals.axes, "total", "marks" if residuals.marks else "", ""]]
    for row in rows:
        marks = "{}, to {:.1f} px".format(*residuals.marks[row]) if residuals.marks else ""
        remark = "" if residuals.inliers[row] else "outlier, left out"
        cells.append(
            [residuals.names[row], *figures(*residuals.values[row], residuals.lengths[row]), marks, remark]
        )
    return [*cells, ["RMSE", *figures(*residuals.rmse), "", ""]]
