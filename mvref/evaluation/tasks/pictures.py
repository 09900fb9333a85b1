"""The pictures in a report: point clouds from above, flow fields on patches, and the worst matches."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from mvref.aligners.base import PairMatches
from mvref.colmap_api import pycolmap
from mvref.evaluation.alignment.pairs import TruePair, crops
from mvref.evaluation.alignment.scores import Aligned
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.matches import Tentative
from mvref.evaluation.metrics.models import Model, point_cloud
from mvref.evaluation.report.plots import RAW_COLOUR, REFINED_COLOUR, as_bytes, as_text
from mvref.flow import GRID, GRID_SPACING
from mvref.graph import Pair
from mvref.io.colmap.model import posed_cameras
from mvref.io.outputs.cache import Arrays
from mvref.resolution import reduce_image, reduction, rescale_points

MAX_POINTS = 100_000
RADIUS = 16  # of a patch, in working pixels
EXAMPLES = 8
NEIGHBOURS = 13  # aligned along with each example, since an aligner may take its start from them
_REACH = 20  # pixels from the centre of a worst match's patch to its side
_COLUMNS, _MOST_WORST = 3, 18


def add_cloud_picture(context: Context, scene: Scene, raw: Model, refined: Model, align: bool) -> None:
    clouds = [point_cloud(raw), point_cloud(refined)]
    if not all(map(len, clouds)):
        return
    if align:
        before, after = posed_cameras(raw), posed_cameras(refined)
        centres = [[side[name].centre for name in before if name in after] for side in (before, after)]
        similarity = pycolmap.estimate_sim3d(*map(np.array, centres)) if len(centres[0]) >= 3 else None
        if similarity is None:
            return
        clouds[0] = similarity * clouds[0]
    ground = _ground_axes(refined)
    flat = [cloud[:: len(cloud) // MAX_POINTS + 1] @ ground.T for cloud in clouds]
    low, high = np.percentile(flat[1], [2, 98], axis=0)
    # The close-up is where the points are densest, which from above is a wall.
    reach = (high - low).max() / 30 + 1e-9
    some = flat[1][::8]
    middle = some[KDTree(some).query_ball_point(some, reach, return_length=True).argmax()]
    figure = Figure(figsize=(10.6, 4.2), layout="constrained")
    whole, close = figure.subplots(1, 2, width_ratios=[3, 2])
    windows = ((whole, low - 3 * reach, high + 3 * reach, 2), (close, middle - reach, middle + reach, 4))
    for axes, start, stop, size in windows:
        for points, colour, name in zip(flat, (RAW_COLOUR, REFINED_COLOUR), ("raw", "refined"), strict=True):
            axes.plot(*points.T, ".", color=colour, markersize=size, markeredgewidth=0, alpha=0.7, label=name)
        axes.set(xlim=(start[0], stop[0]), ylim=(start[1], stop[1]), aspect="equal", xticks=[], yticks=[])
    whole.indicate_inset_zoom(close, edgecolor="black")
    close.legend(markerscale=4, loc="upper right")
    context.pictures.append((f"{scene.name}: the points from above, and a close-up.", as_bytes(figure)))


def _ground_axes(model: Model) -> np.ndarray:
    """The (2, 3) right and forward on the ground. Photographers tilt a camera up, but keep it level."""
    rotations = np.array([posed.rotation for posed in posed_cameras(model).values()])
    rights, downs = rotations[:, 0], rotations[:, 1]
    # The small term decides when all photos face one way.
    down = np.linalg.eigh(rights.T @ rights - 1e-3 * downs.T @ downs)[1][:, 0]
    down *= np.copysign(1, down @ downs.mean(axis=0))
    right = rights[len(rights) // 2] - down * (down @ rights[len(rights) // 2])
    right /= np.linalg.norm(right)
    return np.stack([right, np.cross(right, down)])


def add_flow_picture(context: Context, scene: Scene, found: Tentative) -> None:
    if not found.matches:
        return
    pair = max(found.matches, key=lambda pair: len(found.matches[pair]))
    inputs = [*map(scene.images.fingerprint, pair), points := found.points(pair)]
    examples = context.aligned("examples", inputs, lambda: _examples(context, scene, pair, points))
    if not len(examples["offsets"]):
        return
    figure = Figure(figsize=(10.6, 4.1), layout="constrained")
    cells = figure.subplots(3, EXAMPLES, subplot_kw={"xticks": [], "yticks": [], "frame_on": False})
    for column, source, target, offsets in zip(cells.T, *examples.values(), strict=False):
        shown = _warp(source, 0 * offsets), _warp(target, 0 * offsets), _warp(target, offsets)
        for axes, patch, grid in zip(column, shown, (GRID, GRID + offsets, GRID), strict=True):
            axes.imshow(patch, extent=(RADIUS + 0.5) * np.array([-1, 1, 1, -1]), interpolation="bicubic")
            axes.autoscale(False)
            for lines in (grid, grid.swapaxes(0, 1)):
                axes.plot(lines[..., 0], lines[..., 1], ".-", color="#ffe000", lw=0.8, ms=3)
    for axes, name in zip(cells[:, 0], ("source", "target", "target, warped"), strict=True):
        axes.set_ylabel(name)
    caption = f"{scene.name}: matches of {pair[0]} and {pair[1]}, and where the flow takes the 3 x 3 grid."
    context.pictures.append((caption, as_bytes(figure)))


def _examples(context: Context, scene: Scene, pair: Pair, points: Sequence[np.ndarray]) -> Arrays:
    """Evenly drawn matches that could be aligned: their surroundings in both images, and their flow."""
    max_edge, aligner, images = context.options.max_edge, context.aligner, scene.images
    ends = [rescale_points(p, reduction(images.size(n), max_edge)) for n, p in zip(pair, points, strict=True)]
    drawn = np.unique(np.linspace(0, len(ends[0]) - 1, EXAMPLES + 2).astype(int))
    around = np.union1d(drawn, KDTree(ends[0]).query(ends[0][drawn], min(NEIGHBOURS, len(ends[0])))[1])
    view0, view1 = (aligner.prepare(scene.images.read(name, aligner.color)) for name in pair)
    flows = aligner.align(view0, view1, PairMatches(ends[0][around], ends[1][around])).cleaned()
    shown = np.flatnonzero(np.isin(around, drawn) & (flows.confidence[:, 0] > 0))[:EXAMPLES]
    patches, size = {}, (4 * RADIUS + 1,) * 2
    for role, name, centres in zip(("source", "target"), pair, ends, strict=True):
        image, chosen = reduce_image(images.read(name, True), max_edge), centres[around[shown]].tolist()
        patches[role] = np.array([cv2.getRectSubPix(image, size, centre) for centre in chosen])
    return patches | {"offsets": flows.offsets[shown, 0].astype(np.float32)}


def _warp(crop: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The patch in the middle of a crop, under a flow: biquadratic within the grid, and constant outside."""
    steps = np.arange(-RADIUS, RADIUS + 1.0)
    t = np.clip(steps / GRID_SPACING, -1, 1)
    basis = np.stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2], axis=1)
    positions = np.meshgrid(steps, steps) + np.einsum("yr,xc,rcd->dyx", basis, basis, offsets)
    x, y = (positions + len(crop) // 2).astype(np.float32)
    return cv2.remap(crop, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


class Example(NamedTuple):
    error: float
    title: str
    patches: np.ndarray  # (S, 2 S, 3): both images around the truth, each brightened until it has some white
    points: np.ndarray  # (2, 2) the start and the result, from there


def worst_match(pair: TruePair, aligned: Aligned) -> list[Example]:
    """One example, or none if no fixable match was moved."""
    rows = np.flatnonzero(pair.fixable & (aligned.confidence > 0) & np.isfinite(pair.shapes[:, 0, 0]))
    if not len(rows):
        return []
    errors = pair.errors(aligned.points)
    row, size = rows[errors[rows].argmax()], 2 * _REACH + 1
    source = crops(pair.image0, pair.points0[[row]], np.linalg.pinv(pair.shapes[row]), size)
    both = source + crops(pair.image1, pair.truth[[row]], np.eye(2), size)
    title = f"{pair.name[-48:]}\n{errors[row]:.1f} px off, with confidence {aligned.confidence[row]:.2g}"
    points = np.array([pair.points1[row], aligned.points[row]]) - pair.truth[row]
    return [Example(errors[row], title, np.hstack([patch / max(patch.max(), 1) for patch in both]), points)]


def add_worst_picture(context: Context, groups: Sequence[Sequence[Example]]) -> None:
    """Draw equal shares of the groups."""
    each = -(-_MOST_WORST // len(groups))
    shown = [one for group in groups for one in sorted(group, key=lambda one: -one.error)[:each]]
    shown = shown if len(shown) <= _MOST_WORST else sorted(shown, key=lambda one: -one.error)[:_MOST_WORST]
    rows, side = -(-len(shown) // _COLUMNS), _REACH + 0.5
    figure = Figure(figsize=(3.6 * _COLUMNS, 2.2 * rows), layout="constrained")
    for number, example in enumerate(shown, start=1):
        axes = figure.add_subplot(rows, _COLUMNS, number)
        axes.imshow(example.patches, extent=(-3 * side, side, side, -side))
        axes.plot([-2 * side, 0], [0, 0], "+", color="lime", markersize=9)
        for point, style in zip(example.points, ("oc", "xr"), strict=True):
            axes.plot(*point, style, fillstyle="none", markersize=7, markeredgewidth=1.5)
        axes.set(xlim=(-3 * side, side), ylim=(side, -side))
        axes.set_title(as_text(example.title), size=9)
        axes.set_axis_off()
    caption = (
        "The worst match of the worst pairs, of those that were moved. Left: the first image, through the "
        "true shape. Right: the second, with the truth (+), the start (o) and the result (x)."
    )
    context.pictures.append((caption, as_bytes(figure)))
