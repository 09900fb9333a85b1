"""The pinhole views in which a dataset shows a photo: one, or several for 360 degrees or a wide fisheye.

Each has the photo's focal length, a principal point that is exactly central, and no blank pixel, since some
trainers cannot use masks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import PIXEL_CENTRE, Camera
from mvref.photogrammetry.export.straightening import Straightening

GSPLAT_FACTOR = 4  # it reads images_4, whose intrinsics are exact only where this divides the edges
_MOST_GROWTH = 1.25  # of each edge of a single view
_LEAST_EDGE = 8
_UNCUT_SHARE = 0.9  # of a fisheye's picture; if one view shows less, it is cut into several
_LEAST_GAIN = 0.002  # the share of the picture that a further view has to add
# The pitch and yaw of each face of a cube, in degrees.
_FACES = {
    "front": (0, 0),
    "right": (0, 90),
    "back": (0, 180),
    "left": (0, -90),
    "up": (90, 0),
    "down": (-90, 0),
}


@dataclass(frozen=True, eq=False)
class View:
    source: Camera  # at the photo's size
    camera: Camera  # PINHOLE
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))  # from the source's frame to the camera's
    suffix: str = ""  # of its name, if it is one of several
    straightening: Straightening | None = None  # of the one photo that this is for, if its shutter rolled

    def with_edges(self, edges: Sequence[float] | np.ndarray) -> "View":
        """The same view, cropped or widened to this size."""
        (width, height), focal = map(int, edges), self.camera.params[:2]
        return replace(self, camera=Camera("PINHOLE", (width, height), (*focal, width / 2, height / 2)))

    def rolled(self, rotation: np.ndarray) -> "View":
        """The same view after quarter turns about its axis."""
        (width, height), (fx, fy, cx, cy) = self.camera.size, self.camera.params
        camera = self.camera if rotation[0, 0] else Camera("PINHOLE", (height, width), (fy, fx, cy, cx))
        return replace(self, camera=camera, rotation=rotation @ self.rotation)

    def to_source(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels (N, 2) of the view as those of the photo."""
        return (self.straightening or self.source).project(self.camera.rays(pixels) @ self.rotation)

    def from_source(self, pixels: np.ndarray) -> np.ndarray:
        """Pixels (N, 2) of the photo as those of the view."""
        return self.camera.project((self.straightening or self.source).rays(pixels) @ self.rotation.T)

    @cached_property
    def changes_nothing(self) -> bool:
        if self.straightening or self.source.size != self.camera.size:
            return False
        pixels = np.concatenate([scale * _border(self.camera) for scale in (1, 0.6)])
        return bool(np.abs(self.to_source(pixels) - pixels).max() < 1e-3)

    def fits(self) -> bool:
        """Whether the view's border is inside the photo."""
        found = self.to_source(_border(self.camera))
        return bool(((found > -1) & (found < self.source.size)).all())

    def with_room_for(self, straightenings: Iterable[Straightening]) -> "View":
        """The view, cropped until none of these photos would show a blank pixel."""
        cropped, edges = self, np.array(self.camera.size) // GSPLAT_FACTOR * GSPLAT_FACTOR
        for straightening in straightenings:
            while not replace(cropped := self.with_edges(edges), straightening=straightening).fits():
                edges -= GSPLAT_FACTOR
                if (2 * edges < self.camera.size).any():
                    raise ValueError("its rolling shutter moved it by a quarter of its size")
        return cropped

    def lookup(self) -> np.ndarray:
        """(H, W, 2) float32: the photo's pixel for each of the view's, as `cv2.remap` takes it."""
        # Between samples this far apart, interpolation is off by a hundredth of a pixel; but not at a seam.
        step = 1 if self.source.is_spherical else 2 ** int(np.log2(max(self.camera.focal_length, 8) / 7) / 2)
        # Enlarging puts each sample in the middle of its block. A ring of spare blocks is cut off afterwards.
        xs, ys = ((np.arange(-1, edge // step + 2) + 0.5) * step - 0.5 for edge in self.camera.size)
        bands = (np.dstack(np.meshgrid(xs, rows)).reshape(-1, 2) for rows in np.array_split(ys, 8))
        coarse = np.concatenate([self.to_source(band) for band in bands], dtype=np.float32)
        fine = cv2.resize(coarse.reshape(len(ys), len(xs), 2), None, fx=step, fy=step)
        return np.ascontiguousarray(fine[step:, step:][: self.camera.size[1], : self.camera.size[0]])


def views_of(source: Camera, hidden: Iterable[np.ndarray] = ()) -> list[View]:
    """Raises ValueError if a camera has none. `hidden` are True on its rim, at any resolution."""
    focal = source.matrix.diagonal()[:2].tolist()
    view = View(source, Camera("PINHOLE", source.size, (*focal, 0, 0)))
    if source.is_spherical:
        face = view.with_edges(np.ceil(np.multiply(focal, 2 / GSPLAT_FACTOR)) * GSPLAT_FACTOR)
        rotations = Rotation.from_euler("xy", list(_FACES.values()), degrees=True).inv().as_matrix()
        return [
            replace(face, rotation=r, suffix=f"_{name}") for name, r in zip(_FACES, rotations, strict=True)
        ]
    single = _widest(view)
    if source.is_fisheye:
        outline, pixels = _field(source, hidden)
        if len(pixels) and single.camera.shows(single.from_source(pixels)).mean() < _UNCUT_SHARE:
            return _covering(view, source.bearings(outline), source.bearings(pixels)) or [single]
    return [single]


def _widest(view: View) -> View:
    """The largest view along the photo's axis."""
    source, size = view.source, np.array(view.source.size)
    plane = np.nan_to_num(np.abs(source.unproject(_border(source))), nan=np.inf).reshape(2, -1, 3)
    reach = np.array([plane[0, :, 0].min(), plane[1, :, 1].min()])
    edges = np.floor(np.minimum(2 * reach * view.camera.params[:2] + 1e-6, _MOST_GROWTH * size))
    while edges.min() >= min(_LEAST_EDGE, size.min()):
        border = _border((view := view.with_edges(edges)).camera)
        # The way back fails beyond where a polynomial folds.
        if view.fits() and (np.abs(view.from_source(view.to_source(border)) - border) < 0.5).all():
            is_final = view.changes_nothing or edges.min() < GSPLAT_FACTOR
            return view if is_final else view.with_edges(edges - edges % GSPLAT_FACTOR)
        edges = np.floor(0.99 * edges)
    raise ValueError("its principal point is outside the photo, or its distortion cannot be undone")


def _field(source: Camera, hidden: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (N, 2) along the outline of a fisheye's picture, and a grid of those within it."""
    cells = np.maximum(np.rint(np.multiply(source.size, 160 / max(source.size))), 2).astype(int)
    axes = (np.linspace(0, edge - 1, count) for edge, count in zip(source.size, cells, strict=True))
    grid = np.dstack(np.meshgrid(*axes))
    seen = np.isfinite(source.rays(grid.reshape(-1, 2))[:, 0]).reshape(grid.shape[:2])
    for where in hidden:
        seen &= cv2.resize(where * np.uint8(255), cells.tolist(), interpolation=cv2.INTER_AREA) < 128
    if not (outlines := cv2.findContours(seen.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]):
        return np.empty((0, 2)), np.empty((0, 2))
    x, y = max(outlines, key=len)[:, 0].T
    return grid[y, x], grid[1::3, 1::3][seen[1::3, 1::3]]


def _covering(view: View, outline: np.ndarray, bearings: np.ndarray) -> list[View]:
    """Views of up to 90 degrees within the `outline`, chosen one by one to show most of the `bearings`."""
    axes = np.random.default_rng(0).permutation(bearings)[:600]
    around, tilt = np.arctan2(axes[:, 1], axes[:, 0]), np.arccos(axes[:, 2])
    # Each is tried the way up of the photo, and with its sides along the photo's radius.
    rolls = np.concatenate([-around, -np.round(around / (np.pi / 2)) * np.pi / 2])
    euler = np.column_stack([np.tile(around, 2), np.tile(tilt, 2), rolls])
    rotations = Rotation.from_euler("ZYZ", euler).inv().as_matrix()

    def planes(rays: np.ndarray) -> np.ndarray:
        """(2, views, N): |x / z| and |y / z|, which are huge behind a view."""
        local = (rotations @ rays.T).swapaxes(0, 1).astype(np.float32)
        return np.abs(local[:2]) / np.maximum(local[2], 1e-6)

    (x, y), (px, py), halves = planes(outline), planes(bearings), []
    for aspect, most in product((0.4, 1, 2.5), (0.35, 0.6, 1)):
        height = np.maximum(x / aspect, y).min(axis=1, keepdims=True).clip(max=most)
        width = np.where(y < height, x, 1).min(axis=1, keepdims=True).clip(max=most)
        halves.append((width, np.where(x < width, y, 1).min(axis=1, keepdims=True).clip(max=most)))
    widths, heights = np.swapaxes(halves, 0, 1)
    shown = ((px < widths) & (py < heights) & (np.minimum(widths, heights) > 0.15)).reshape(-1, len(bearings))
    views, costs = list[View](), 1 + (widths * heights).ravel()  # large views repeat what others show
    while (gains := shown.sum(axis=1)).max() > _LEAST_GAIN * len(bearings):
        best = int((gains / costs * (gains > _LEAST_GAIN * len(bearings))).argmax())
        edges = np.multiply([widths.flat[best], heights.flat[best]], view.camera.params[:2]) * 2 - 1
        cut = replace(view, rotation=rotations[best % len(rotations)], suffix=f"_{len(views)}")
        views.append(cut.with_edges(np.maximum(edges - edges % GSPLAT_FACTOR, GSPLAT_FACTOR)))
        shown = shown[:, ~shown[best]]
    return views


def _border(camera: Camera) -> np.ndarray:
    """Pixels (N, 2) along the left and right, then the top and bottom edges of a picture."""
    along = np.linspace(0, 1, 65)
    upright = np.concatenate([np.column_stack([np.full(65, side), along]) for side in (0, 1)])
    return np.concatenate([upright, upright[:, ::-1]]) * camera.size - PIXEL_CENTRE
