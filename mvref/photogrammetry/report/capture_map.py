"""A map of a model's cameras and points, which opens as a level top view and can be rotated.

Positions are stored in the frame of the first camera. So single precision holds an earth-centred model too,
and the page does not tell where on the Earth it is.
"""

import base64
import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mvref.geometry.cameras import PosedCamera
from mvref.matching.pairs import natural_order
from mvref.report import html
from mvref.report.html import Html, tag

_MOST_POINTS = 100_000
_FRUSTUM_DEPTH = 0.06  # of the scene's radius
_NEAR_TILES = 6  # whose photos count as seeing a place
_RAMP = np.array([(77, 163, 255), (90, 220, 190), (255, 220, 70), (255, 80, 60)])  # from strong to weak
_NO_VALUE = (160, 160, 160)


class Colouring(NamedTuple):
    """Values on a logarithmic scale from blue, at `strong`, to red, at `weak`."""

    title: str
    values: np.ndarray
    strong: float
    weak: float

    def colours(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            steps = np.log(self.values / self.strong) / np.log(self.weak / self.strong) * (len(_RAMP) - 1)
        colours = np.column_stack([np.interp(steps, range(len(_RAMP)), channel) for channel in _RAMP.T])
        return np.where(np.isnan(colours), _NO_VALUE, colours).astype(np.uint8)

    def legend(self, key: object) -> Html:
        gradient = ", ".join(map(_css, _RAMP))
        ramp = tag("i", style=f"background: linear-gradient(to right, {gradient})")
        text = f"{self.title}: {self.strong:.2g} ", ramp, f" {self.weak:.2g}"
        return tag("span", *text, class_="legend", data_of=key)


def coverage(points: np.ndarray, point_of: np.ndarray, image_of: np.ndarray) -> Colouring:
    """How many photos see each of the points (P, 3) or one beside it, from their observations (N,)."""
    sees = csr_array(
        (np.ones(len(point_of)), (point_of, image_of)), (len(points), image_of.max(initial=0) + 1)
    )
    near = KDTree(points).query(points, range(1, min(_NEAR_TILES, len(points)) + 1))[1] if len(points) else []
    counts = np.diff(sum((sees[column] for column in np.transpose(near)), sees).indptr)
    return Colouring("Photos that see the place", counts, max(6, np.quantile([0, *counts], 0.9) // 1), 2)


def capture_map(
    cameras: Mapping[str, PosedCamera],
    up: np.ndarray,
    cloud: tuple[np.ndarray, np.ndarray],
    seen: tuple[np.ndarray, Colouring],
    colourings: Sequence[Colouring],
    weak_links: Collection[tuple[str, str]],
    cards: Sequence[Html],
    before: Mapping[str, PosedCamera] | None = None,
) -> Html:
    """For the body of `html.page`. `colourings` and `cards` are in the order of `cameras`.

    `cloud` has points (P, 3) and their colours, and `seen` points with their `coverage`.
    """
    first, index = cameras[min(cameras)], {name: number for number, name in enumerate(cameras)}
    centres = np.array([camera.centre for camera in cameras.values()])
    low, high = np.quantile(np.vstack([cloud[0], centres]), (0.05, 0.95), axis=0)
    origin = (np.minimum(low, centres.min(axis=0)) + np.maximum(high, centres.max(axis=0))) / 2
    radius = max(np.linalg.norm([low - origin, high - origin, *(centres - origin)], axis=1).max(), 1e-12)
    east = np.eye(3)[int(abs(up[0]) > 0.9)]  # so north is at the top, if the world is east, north and up
    north = np.cross(up, east) / np.linalg.norm(np.cross(up, east))
    axes = np.array([np.cross(north, up), north, up]) / radius

    def frusta(shown: Mapping[str, PosedCamera]) -> str:
        corners = np.vstack([_frustum(shown[name], _FRUSTUM_DEPTH * radius) for name in cameras])
        return _encoded(first.to_camera(corners).astype("<f4"))

    length = 10 ** math.floor(math.log10(radius / 3))
    length *= max(step for step in (1, 2, 5) if step * length <= radius / 3)
    scene = {
        "transform": np.column_stack([axes @ first.rotation.T, axes @ (first.centre - origin)]).tolist(),
        "axes": first.to_camera(origin + length * np.eye(4, 3, -1)).ravel().tolist(),
        "colours": [[_css(colour) for colour in colouring.colours()] for colouring in colourings],
        "path": _path(list(cameras), centres),
        "weakLinks": [(index[a], index[b]) for a, b in weak_links if a in index and b in index],
    }
    label = f"{len(cameras):,} cameras and the scene's points"
    data = {
        "data_scene": json.dumps(scene),
        "data_points": _cloud(first, *cloud),
        "data_coverage": _cloud(first, seen[0], seen[1].colours(), dimmed=False),
        "data_cameras": frusta(cameras),
        "data_before": "" if before is None else frusta({**cameras, **before}),
    }
    controls = [
        _choice("Cameras", {number: colouring.title for number, colouring in enumerate(colourings)}),
        _choice("Points", {"colour": "Their colours", "coverage": "How often they were seen"}),
    ]
    if before is not None:
        slider = tag("input", type="range", name="magnify", min=0, max=3, step=0.25, value=0)
        controls.append(tag("label", "Grey: the given cameras, ", slider, tag("span", "1"), " times as far"))
    legends = [colouring.legend(number) for number, colouring in enumerate(colourings)]
    caption = (
        f"{label}, from above. Pink rings mark weak links. Each axis is {length:g} of the model's units. "
        "Click a camera for its photo. Drag to rotate, scroll to zoom, drag with Shift to move, and "
        "double-click for the top view. The arrow keys, + and - work too."
    )
    canvas = tag("canvas", tabindex=0, role="img", aria_label=label, **data)
    rows = tag("p", *legends, seen[1].legend("coverage")), tag("p", *controls), tag("figcaption", caption)
    return tag("figure", canvas, *cards, *rows, html.script("capture_map.js"), class_="capture-map")


def with_cloud(
    page: str, cameras: Mapping[str, PosedCamera], points: np.ndarray, colours: np.ndarray
) -> Html:
    """A page whose map of these cameras shows other points."""
    cloud = _cloud(cameras[min(cameras)], points, colours)
    return Html(
        re.sub(r'(<canvas [^>]*data-scene=[^>]* data-points=")[^"]*', rf"\g<1>{cloud}", page, count=1)
    )


def _cloud(first: PosedCamera, points: np.ndarray, colours: np.ndarray, dimmed: bool = True) -> str:
    if dimmed:  # black is lifted off the background, and nothing is as bright as a camera
        colours = 55 + 0.6 * colours if colours.any() else np.full_like(colours, 170)
    rows = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    points = first.to_camera(points[rows]).clip(-1e30, 1e30).astype("<f4")
    return f"{_encoded(points)} {_encoded(colours[rows].astype(np.uint8))}"


def _path(names: list[str], centres: np.ndarray) -> list[tuple[int, int]]:
    """The steps from each photo to the next of its folder, but for leaps, as unordered photos make."""
    order = sorted(range(len(names)), key=lambda number: natural_order(names[number]))
    reach = KDTree(centres).query(centres, [min(6, len(names))])[0][:, 0]
    return [
        (a, b)
        for a, b in pairwise(order)
        if PurePath(names[a]).parent == PurePath(names[b]).parent
        and np.linalg.norm(centres[a] - centres[b]) <= max(reach[a], reach[b])
    ]


def _frustum(posed: PosedCamera, depth: float) -> np.ndarray:
    """(5, 3) in the world: the camera's centre, then the corners of its picture."""
    size = np.array(posed.camera.size)
    half = size / (2 * max(posed.camera.focal_length, size.max() / 2))
    corners = np.column_stack([half * [(-1, -1), (1, -1), (1, 1), (-1, 1)], np.ones(4)])
    return posed.to_world(depth * np.vstack([np.zeros(3), corners]))


def _choice(name: str, options: Mapping[object, str]) -> Html:
    listed = (tag("option", text, value=value) for value, text in options.items())
    return tag("label", f"{name}: ", tag("select", *listed, name=name.lower()))


def _css(colour: np.ndarray) -> str:
    return "#{:02x}{:02x}{:02x}".format(*colour)


def _encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()
