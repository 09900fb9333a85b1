"""A self-contained page on which a refinement can be judged by eye."""

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from mvref.io.images.image_set import ImageSet
from mvref.keypoints.method import Details, Result
from mvref.report import html
from mvref.report.html import Html, tag

_QUANTILES = (0.25, 0.5, 0.7, 0.8, 0.9, 0.99)  # of the tracks' shifts; one strip for each
_STRIP_IMAGES = 12  # the most that are decoded for the strips
_STRIP_LENGTH = 8
_BINS = 16
_TILE = 112  # px on the page
_STYLE = """
meter { width: 8rem; margin-left: .6rem; vertical-align: middle }
.strip td, .strip th { padding: 2px; border: 0; text-align: center; font-weight: 400; font-size: .8rem }
.strip img { display: block; max-width: none }
.strip th div { width: 112px; overflow: hidden; text-overflow: ellipsis; white-space: nowrap; direction: rtl }
"""


def write_report(path: Path, images: ImageSet, result: Result, lead: Sequence[object] = ()) -> None:
    """Write the page, with `lead` at its top."""
    details = result._details
    body = [*lead, tag("p", result.summary())]
    if result.matches:
        lengths = np.linalg.norm(details.shifts, axis=1)
        if lengths.any():
            body += [*_shift_section(lengths[lengths > 0]), *_track_section(images, details, lengths)]
        body += _image_section(details, lengths)
    html.write_page(path, html.page("Keypoint refinement", *body, style=_STYLE))


def _shift_section(lengths: np.ndarray) -> list[Html]:
    median, most, nearly_all = np.percentile(lengths, [50, 90, 99])
    note = (
        f"Half of the moved keypoints went less than {median:.2f} px, 90% less than {most:.2f} px and "
        f"99% less than {nearly_all:.2f} px, in pixels of the original images."
    )
    counts, starts = np.histogram(lengths.clip(max=nearly_all), _BINS, (0, nearly_all))
    bars = [tag("span", f"{count:,}", tag("meter", value=count, max=counts.max())) for count in counts]
    rows = [(f"{start:.3g} px", bar) for start, bar in zip(starts, bars, strict=False)]
    return [tag("h2", "How far keypoints moved"), tag("p", note), html.table(["From", "Keypoints"], rows)]


def _image_section(details: Details, lengths: np.ndarray) -> list[Html]:
    graph = details.graph
    ends = graph.node_images[graph.edges]
    matches = np.bincount(ends.ravel(), minlength=len(graph.names))
    alone = np.bincount(ends[~details.aligned].ravel(), minlength=len(graph.names))
    shares = alone / matches.clip(1)
    rows = []
    for image in np.argsort(-shares, kind="stable"):
        shifts = lengths[graph.node_starts[image] : graph.node_starts[image + 1]]
        share = tag("span", f"{shares[image]:.1%}", tag("meter", value=f"{shares[image]:.3f}"))
        shift = f"{np.median(shifts[shifts > 0]):.2f} px" if shifts.any() else "none"
        rows.append([graph.names[image], f"{matches[image]:,.0f}", share if matches[image] else "", shift])
    note = (
        "A match is left alone when its patches cannot be aligned with confidence. A high share points to "
        "wrong matches, blur or a great change of light. The highest shares come first."
    )
    table = html.table(["Image", "Matches", "Left alone", "Median shift"], rows)
    return [tag("h2", "Matches left alone"), tag("p", note), table]


def _track_section(images: ImageSet, details: Details, lengths: np.ndarray) -> list[Html]:
    graph, node_images = details.graph, details.graph.node_images
    tracks = _sample_tracks(details, lengths)
    shown = np.unique(np.concatenate([nodes for _, nodes in tracks]))
    tiles = {}
    for image in np.unique(node_images[shown]):
        pixels = images.read(graph.names[image], color=True)
        for node in shown[node_images[shown] == image]:
            both = [_tile(pixels, graph.points[node] + shift) for shift in (0, details.shifts[node])]
            tiles[node] = _marked(np.stack(both))
    note = (
        "Each strip is one scene point, with a cross on its keypoint in each image. After refinement the "
        "crosses should mark the same detail. "
        "Tracks are chosen by how far they moved, not by how well they came out."
    )
    section = [tag("h2", "Tracks before and after"), tag("p", note)]
    for quantile, nodes in tracks:
        names = [graph.names[image] for image in node_images[nodes]]
        rows: list[list[object]] = [["before"], ["after"]]
        for node, name in zip(nodes, names, strict=True):
            for row, tile in zip(rows, tiles[node], strict=True):
                row.append(html.picture(tile, f"{name}, {row[0]}"))
        rows.append(["shift", *(f"{lengths[node]:.2f} px" for node in nodes)])
        strip = html.table(["", *(tag("div", tag("bdi", name), title=name) for name in names)], rows)
        caption = tag("figcaption", f"A track that moved further than {quantile:.0%} of those like it")
        section.append(tag("figure", caption, strip, class_="strip"))
    return section


def _sample_tracks(details: Details, lengths: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The nodes of some long tracks among a few neighbouring images, with the rank of each track's shift."""
    graph, node_images = details.graph, details.graph.node_images
    anchor = np.bincount(node_images, lengths > 0).argmax()
    around = np.flatnonzero((graph.pairs == anchor).any(axis=1))
    nearest = around[np.argsort(-np.diff(graph.edge_starts)[around], kind="stable")[: _STRIP_IMAGES - 1]]
    nodes = np.flatnonzero(np.isin(node_images, graph.pairs[nearest]))
    _, labels, sizes = np.unique(details.tracks[nodes], return_inverse=True, return_counts=True)
    shifts = np.bincount(labels, lengths[nodes]) / sizes
    moved = np.flatnonzero(shifts > 0)
    long = moved[sizes[moved] >= np.quantile(sizes[moved], 0.9, method="lower")]
    ranked = long[np.argsort(shifts[long], kind="stable")]
    ranks = sorted({int(quantile * len(ranked)) for quantile in _QUANTILES})
    return [(rank / len(ranked), nodes[labels == ranked[rank]][:_STRIP_LENGTH]) for rank in ranks]


def _tile(pixels: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The surroundings of `centre`, enlarged."""
    step = max(16, max(pixels.shape) / 100) / _TILE  # image pixels for each tile pixel
    centre = centre.clip(-1e6, 1e6)
    # A crop first, because OpenCV warps no image above 32,767 px.
    low = np.clip(centre - step * _TILE, 0, np.subtract(pixels.shape[1::-1], 1)).astype(int)
    crop = pixels[low[1] : low[1] + int(2 * step * _TILE) + 1, low[0] : low[0] + int(2 * step * _TILE) + 1]
    to_crop = np.c_[step * np.eye(2), centre - low - step * (_TILE - 1) / 2]
    return cv2.warpAffine(crop, to_crop, (_TILE, _TILE), flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)


def _marked(tiles: np.ndarray) -> np.ndarray:
    """One keypoint's tiles with their contrast raised alike, under a cross that leaves the middle free."""
    darkest, brightest = np.percentile(tiles, [0.5, 99.5])
    gain = 255 / max(brightest - darkest, 48)
    tiles = ((tiles - (darkest + brightest) / 2) * gain + 128).clip(0, 255).astype(np.uint8)
    middle = _TILE // 2
    for arm in (slice(middle - 20, middle - 5), slice(middle + 5, middle + 20)):
        tiles[:, middle - 1 : middle + 1, arm] = tiles[:, arm, middle - 1 : middle + 1] = (0, 230, 90)
    return tiles
