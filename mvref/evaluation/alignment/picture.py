"""A picture of the matches that an aligner leaves furthest from their truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mvref.evaluation.alignment.pairs import TruePair, crops
from mvref.evaluation.alignment.scores import Aligned
from mvref.evaluation.report.plots import as_text, png

CAPTION = (
    "The worst match of the worst pairs, of those that were moved. Left: the first image, through the true "
    "shape. Right: the second, with the truth (+), the start (o) and the result (x)."
)
_REACH = 20  # pixels from a patch's centre to its side
_COLUMNS, _MOST = 3, 18


class Example(NamedTuple):
    error: float
    title: str
    patches: np.ndarray  # (2, S, S, 3), centred on the truth
    points: np.ndarray  # (2, 2) the start and the result, from there


def worst_match(pair: TruePair, aligned: Aligned) -> list[Example]:
    """One example, or none if no fixable match was moved."""
    rows = np.flatnonzero(pair.fixable & (aligned.confidence > 0) & np.isfinite(pair.shapes[:, 0, 0]))
    if not len(rows):
        return []
    errors = pair.errors(aligned.points)
    row, size = rows[errors[rows].argmax()], 2 * _REACH + 1
    source = crops(pair.image0, pair.points0[[row]], np.linalg.pinv(pair.shapes[row]), size)
    patches = np.array(source + crops(pair.image1, pair.truth[[row]], np.eye(2), size))
    title = f"{pair.name[-48:]}\n{errors[row]:.1f} px off, with confidence {aligned.confidence[row]:.2g}"
    points = np.array([pair.points1[row], aligned.points[row]]) - pair.truth[row]
    return [Example(errors[row], title, patches, points)]


def draw_worst(groups: Sequence[Sequence[Example]]) -> bytes:
    """A PNG in which the groups have equal shares. A patch is brightened until it has some white."""
    each = -(-_MOST // len(groups))
    shown = [one for group in groups for one in sorted(group, key=lambda one: -one.error)[:each]]
    shown = shown if len(shown) <= _MOST else sorted(shown, key=lambda one: -one.error)[:_MOST]
    rows, side = -(-len(shown) // _COLUMNS), _REACH + 0.5
    figure = Figure(figsize=(3.6 * _COLUMNS, 2.2 * rows), layout="constrained")
    for number, example in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, _COLUMNS, number)
        for patch, centre in zip(example.patches, (-2 * side - 1, 0), strict=True):
            axes.imshow(patch / max(patch.max(), 1), extent=(centre - side, centre + side, side, -side))
            axes.plot(centre, 0, "+", color="lime", markersize=9)
        for point, style in zip(example.points, ("oc", "xr"), strict=True):
            axes.plot(*point, style, fillstyle="none", markersize=7, markeredgewidth=1.5)
        axes.set(xlim=(-3 * side - 1, side), ylim=(side, -side))
        axes.set_title(as_text(example.title), size=9)
        axes.set_axis_off()
    return png(figure)
