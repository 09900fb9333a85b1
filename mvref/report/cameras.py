"""A self-contained page on which refined cameras can be judged with no ground truth at hand."""

import math
from pathlib import Path

import cv2
import numpy as np

from mvref.cameras.result import CameraResult, PatchSample
from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import ImageSet
from mvref.report import html
from mvref.report.html import Html, tag
from mvref.report.model_view import model_view

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the patches' errors under the new cameras; one strip for each
_STRIP_LENGTH = 8
_TILE = 112  # px on the page
_LEAST_SPAN = 20  # px of the photo in a tile
_STYLE = """
.strip td, .strip th { padding: 2px; border: 0; text-align: center; font-weight: 400; font-size: .8rem }
.strip img { display: block; max-width: none }
.strip th div { width: 112px; overflow: hidden; text-overflow: ellipsis; white-space: nowrap; direction: rtl }
.photos td:nth-child(4), .photos td:last-child, .photos th:last-child { text-align: left }
.bar { height: 6px; margin: 2px 0; background: #2f6fb3 } .bar.before { background: #aab2be }
"""


def write_report(path: Path, photos: ImageSet, given: pycolmap.Reconstruction, result: CameraResult) -> None:
    legend = "Refined cameras are blue, the given ones grey, and those that were kept as given orange."
    body = [
        *(tag("p", line) for line in result.summary().splitlines()),
        tag("h2", "Cameras and points"),
        tag("p", legend),
        model_view(result.model, given, result.kept),
        *_patch_section(photos, result),
        *_photo_section(result),
    ]
    html.write_page(path, html.page("Camera refinement", *body, style=_STYLE))


def _photo_section(result: CameraResult) -> list[Html]:
    changes = result._photos
    errors = [e for change in changes.values() for e in (change.error_before, change.error_after) if e > 0]
    longest = np.quantile(errors, 0.95) if errors else 1.0

    def bar(error: float, kind: str) -> Html:
        length = 0 if math.isnan(error) else max(1, round(140 * min(error / longest, 1)))
        return tag("div", class_=f"bar {kind}", style=f"width: {length}px")

    rows = []
    for name in sorted(
        changes, key=lambda name: (-np.nan_to_num(changes[name].error_after, nan=np.inf), name)
    ):
        change = changes[name]
        rows.append(
            [
                *(name, _pixels(change.error_before), _pixels(change.error_after)),
                tag("div", bar(change.error_before, "before"), bar(change.error_after, "after")),
                *(f"{change.observations:,}", f"{change.rotation:.3f}°", f"{change.distance:.3g}"),
                result.kept.get(name, ""),
            ]
        )
    note = (
        "The error is the median distance between where a photo shows the held-out patches and where the "
        "cameras put them. Those patches took no part in the adjustment. The largest errors come first."
    )
    header = ["Photo", "Before", "After", "", "Observations", "Rotated by", "Moved by", "Kept because"]
    return [
        tag("h2", "Error for each photo"),
        tag("p", note),
        tag("div", html.table(header, rows), class_="photos"),
    ]


def _pixels(error: float) -> str:
    return "none" if math.isnan(error) else f"{error:.3f} px"


def _patch_section(photos: ImageSet, result: CameraResult) -> list[Html]:
    usable = [s for s in result._samples if np.isfinite([s.observed, s.before, s.after]).all() and s.names]
    if not usable:
        return []
    ranked = sorted(usable, key=lambda sample: np.linalg.norm(sample.after - sample.observed, axis=1).mean())
    samples = [ranked[rank] for rank in sorted({int(quantile * len(ranked)) for quantile in _QUANTILES})]
    tiles: dict[tuple[int, str], np.ndarray] = {}
    for name in sorted({name for sample in samples for name in sample.names[:_STRIP_LENGTH]}):
        pixels = photos.read(name, color=True)
        for index, sample in enumerate(samples):
            if name in sample.names[:_STRIP_LENGTH]:
                tiles[index, name] = _tiles(pixels, sample, sample.names.index(name))
    note = (
        "Each strip is one held-out patch, with a cross where the cameras put it in each photo. With good "
        "cameras the crosses mark the same detail. The strips run from a patch that fits well to one that "
        "fits badly."
    )
    section = [tag("h2", "Patches before and after"), tag("p", note)]
    for index, sample in enumerate(samples):
        names, rows = sample.names[:_STRIP_LENGTH], []
        for row, (when, predicted) in enumerate((("before", sample.before), ("after", sample.after))):
            errors = np.linalg.norm(predicted - sample.observed, axis=1)[:_STRIP_LENGTH]
            rows.append([when, *(html.picture(tiles[index, name][row], f"{name}, {when}") for name in names)])
            rows.append(["", *(f"{error:.2f} px" for error in errors)])
        header = ["", *(tag("div", tag("bdi", name), title=name) for name in names)]
        section.append(tag("figure", html.table(header, rows), class_="strip"))
    return section


def _tiles(pixels: np.ndarray, sample: PatchSample, view: int) -> np.ndarray:
    """One crop about the patch, twice: with a cross where the given cameras put it, and the new ones."""
    furthest = np.abs(sample.before - sample.observed)[:_STRIP_LENGTH].max()
    span = float(np.clip(2.5 * furthest, max(_LEAST_SPAN, max(pixels.shape) / 80), 400))
    centre, zoom, middle = sample.observed[view], _TILE / span, (_TILE - 1) / 2
    # A crop first, because OpenCV warps no image above 32,767 px.
    low = np.clip(centre - span, 0, np.subtract(pixels.shape[1::-1], 1)).astype(int)
    crop = pixels[low[1] : low[1] + int(2 * span) + 1, low[0] : low[0] + int(2 * span) + 1]
    to_tile = np.column_stack([zoom * np.eye(2), middle - zoom * (centre - low)])
    tile = cv2.warpAffine(crop, to_tile, (_TILE, _TILE), flags=cv2.INTER_CUBIC)
    spots = (middle + zoom * (predicted[view] - centre) for predicted in (sample.before, sample.after))
    return np.stack([_with_cross(tile, spot) for spot in spots])


def _with_cross(tile: np.ndarray, spot: np.ndarray) -> np.ndarray:
    """The cross leaves its middle free, and is drawn to a sixteenth of a pixel."""
    marked, spot = tile.copy(), spot.clip(-_TILE, 2 * _TILE)
    for colour, thickness in (((0, 0, 0), 4), ((0, 240, 110), 2)):
        for arm in np.array([(1, 0), (-1, 0), (0, 1), (0, -1)]):
            start, end = (np.rint(16 * (spot + reach * arm)).astype(int).tolist() for reach in (6, 18))
            cv2.line(marked, start, end, colour, thickness, cv2.LINE_AA, shift=4)
    return marked
