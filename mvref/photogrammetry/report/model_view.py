"""A model's cameras and points, in a view that can be turned."""

import base64
import json
import math
from collections.abc import Collection

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import posed_images
from mvref.io.ply import point_arrays
from mvref.report import html
from mvref.report.html import Html, tag

_MOST_POINTS = 60_000
_FRUSTUM_DEPTH = 0.07  # of the scene's radius


def model_view(
    model: pycolmap.Reconstruction,
    before: pycolmap.Reconstruction | None = None,
    marked: Collection[str] = (),
    points: np.ndarray | None = None,
) -> Html:
    """For the body of `html.page`. The cameras of `before` are grey, and those named in `marked` orange.

    `points` (N, 3) are shown in place of the model's own.
    """
    images = posed_images(model)
    points, colours = point_arrays(model) if points is None else (points, np.zeros((len(points), 3)))
    count = len(points)
    shown = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    points, colours = points[shown], colours[shown] if colours.any() else np.full((len(shown), 3), 200)

    centres = np.array([image.projection_center() for image in images.values()])
    origin = np.median(points if len(points) else centres, axis=0)
    radii = (np.quantile(np.linalg.norm(x - origin, axis=1), 0.85) for x in (points, centres) if len(x))
    radius = float(max(radii)) or 1.0
    axes = _upright_axes(list(images.values()))

    def in_view(world: np.ndarray) -> str:
        """About the origin and in its own unit, so that single precision holds also earth-centred models."""
        return _encoded(((world - origin) @ axes.T / radius).clip(-1e6, 1e6).astype("<f4"))

    def frusta(of: dict[str, pycolmap.Image]) -> str:
        return in_view(np.array([_frustum(of[name], _FRUSTUM_DEPTH * radius) for name in images]))

    length = 10 ** math.floor(math.log10(radius / 3))
    length *= max(step for step in (1, 2, 5) if step * length <= radius / 3)
    data = {
        "data_axes": in_view(origin + length * np.eye(4, 3, -1)),
        "data_length": f"{length:g}",
        "data_points": in_view(points),
        "data_colours": _encoded(colours.astype(np.uint8)),
        "data_cameras": frusta(images),
        "data_before": "" if before is None else frusta(images | posed_images(before)),
        "data_names": json.dumps(list(images)),
        "data_marked": json.dumps([index for index, name in enumerate(images) if name in marked]),
    }
    label = f"{len(images):,} cameras and {count:,} points"
    controls = [tag("output", "Point at a camera for its name.")]
    if before is not None:
        slider = tag("input", type="range", min=0, max=3, step=0.25, value=0)
        controls.append(tag("label", "Magnify the change ", slider, " ", tag("span", "1"), " times"))
    caption = (
        f"{label}. The axes point along the world's, and each is {length:g} long in the model's units. "
        "Drag to turn, scroll to zoom, drag with Shift to move, and double-click to start again. "
        "The arrow keys, + and - work too."
    )
    canvas = tag("canvas", tabindex=0, role="img", aria_label=label, **data)
    parts = canvas, tag("p", *controls), tag("figcaption", caption), html.script("model_view.js")
    return tag("figure", *parts, class_="model-view")


def _upright_axes(images: list[pycolmap.Image]) -> np.ndarray:
    """The view's axes as rows. Down is the photos' mean, and forward is near the first one's."""
    rotations = np.array([image.cam_from_world().rotation.matrix() for image in images])
    down = rotations[:, 1].mean(axis=0)
    right = np.cross(down, rotations[0, 2])
    if np.linalg.norm(right) < 0.05:
        return rotations[0]
    axes = np.array([right, down, np.cross(right, down)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _frustum(image: pycolmap.Image, depth: float) -> np.ndarray:
    """(5, 3) in the world: the camera's centre, then the corners of its picture."""
    camera = image.camera
    assert camera is not None
    size = np.array([camera.width, camera.height])
    half = size / (2 * max(camera.mean_focal_length() if camera.focal_length_idxs() else 0, size.max() / 2))
    corners = np.column_stack([half * [(-1, -1), (1, -1), (1, 1), (-1, 1)], np.ones(4)])
    return image.cam_from_world().inverse() * (depth * np.vstack([np.zeros(3), corners]))


def _encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()
