"""Ray tracing of textured planes and ellipsoids, through any camera model and shutter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.depth import DepthView
from mvref.geometry.shutter import PhotoMotion

_CELL = 8  # pixels between the rays that find each object's window
_HORIZON = 1e5  # the depth at which an endless surface ends

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Surface:
    """A textured rectangle, seen from both sides. Endless ones around a camera make a room."""

    texture: np.ndarray  # (H, W, 3) uint8; it aliases where a pixel covers more than about two texels
    world_from_texel: np.ndarray  # (3, 3): takes a texture's (x, y, 1) to a world point
    endless: bool = False  # the texture repeats, mirrored, over the whole plane

    @classmethod
    def placed(
        cls, texture: np.ndarray, centre: np.ndarray, rotvec: np.ndarray, texel: float, endless: bool = False
    ) -> "Surface":
        """The plane z = 0, rotated and moved to `centre`, with texels of this length."""
        axes = texel * Rotation.from_rotvec(rotvec).as_matrix()[:, :2]
        corner = centre - axes @ np.divide(texture.shape[1::-1], 2)
        return cls(texture, np.column_stack([axes, corner]), endless)


@dataclass(frozen=True)
class Solid:
    """An ellipsoid, seen from outside. It brings what biases patches: outlines and highlights."""

    centre: np.ndarray  # (3,)
    axes: np.ndarray  # (3, 3): takes the unit sphere to it
    texture: np.ndarray  # (H, W, 3) uint8, projected along its shortest axis
    texels: np.ndarray  # (2,) along its other two half axes
    gloss: float  # the brightness of its highlights, where white is 1
    polish: float  # their angular radius is 1 / sqrt(polish)
    lamps: np.ndarray  # (L, 3) unit vectors towards the lights


def render(
    objects: Sequence[Surface | Solid], posed: PosedCamera, motion: PhotoMotion | None = None
) -> DepthView:
    """A photo with 2 x 2 samples for each pixel, and the exact depth at the pixels' centres.

    A `motion` gives it a rolling shutter. The depth is then what `posed`, the middle line's camera, sees.
    """
    width, height = posed.camera.size
    fine = trace(objects, replace(posed, camera=posed.camera.resized((2 * width, 2 * height))), motion).image
    image = cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA)
    return replace(trace(objects, posed, paint=False), image=image)


def trace(
    objects: Sequence[Surface | Solid],
    posed: PosedCamera,
    motion: PhotoMotion | None = None,
    paint: bool = True,
) -> DepthView:
    """One ray for each pixel. Depths are multiples of `Camera.rays`; a ray that hits nothing gives zeros."""
    rays = _Rays(posed, motion)
    image, depth = np.zeros((*rays.shape, 3), np.uint8), np.full(rays.shape, _HORIZON, np.float32)
    for item in objects:
        draw = _draw_surface if isinstance(item, Surface) else _draw_solid
        draw(item, rays, depth, image if paint else None)  # type: ignore[arg-type]
    return DepthView(image, np.where(depth < _HORIZON, depth, np.float32(0)), posed)


@lru_cache(maxsize=2)
def _pixel_rays(camera: Camera) -> np.ndarray:
    """(3, H, W) in the camera's frame."""
    pixels = np.stack(np.meshgrid(*(np.arange(side, dtype=float) for side in camera.size)), axis=2)
    rays = camera.rays(pixels.reshape(-1, 2))
    return np.ascontiguousarray(rays.T, np.float32).reshape(3, *pixels.shape[:2])


class _Rays:
    """The rays of all pixels, in the frame of the camera's pose."""

    def __init__(self, posed: PosedCamera, motion: PhotoMotion | None) -> None:
        self.posed, self.directions = posed, _pixel_rays(posed.camera)
        self.shape, self.origins = self.directions.shape[1:], np.zeros((3, 1, 1))
        if motion is not None:  # as `mvref.geometry.shutter` defines it
            angular, linear, acceleration = motion.motion.reshape(3, 3)
            count, along = self.shape[not motion.by_rows], 1 + motion.by_rows
            phases = (np.arange(count)[:, None] + 0.5) / count - 0.5
            rotations = Rotation.from_rotvec(phases * angular + phases**2 * acceleration).as_matrix()
            line = "y" if motion.by_rows else "x"
            self.directions = np.einsum(f"{line}ij,iyx->jyx", rotations.astype(np.float32), self.directions)
            self.origins = np.expand_dims((phases * linear).T, along)
        coarse = self.directions[:, ::_CELL, ::_CELL]
        self._bearings = coarse / np.linalg.norm(coarse, axis=0)

    def window(self, centre: np.ndarray, radius: float) -> Window:
        """Rows and columns that hold every ray that can meet a ball in the world."""
        centre = self.posed.to_camera(centre)
        distance = np.linalg.norm(centre)
        cell = 2 * _CELL / self.posed.camera.focal_length  # radians to the nearest coarse ray, at most
        radius += np.linalg.norm(self.origins, axis=0).max() + distance * cell
        if distance <= radius:
            return slice(None), slice(None)
        near = np.tensordot(centre, self._bearings, 1) > np.sqrt(distance**2 - radius**2)
        x, y, width, height = _CELL * np.array(cv2.boundingRect(near.view(np.uint8)))
        return slice(max(y - _CELL, 0), y + height + _CELL), slice(max(x - _CELL, 0), x + width + _CELL)

    def local(self, window: Window, axes: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origins and directions, each (3, h, w), in a frame with these axes and origin in the world."""
        from_camera = np.linalg.inv(self.posed.rotation @ axes)
        origins = np.tensordot(from_camera, self.origins - self.posed.to_camera(origin)[:, None, None], 1)
        origins = np.broadcast_to(origins.astype(np.float32), self.directions.shape)[:, *window]
        return origins, np.tensordot(from_camera.astype(np.float32), self.directions[:, *window], 1)


@np.errstate(divide="ignore", invalid="ignore")  # rays along the plane
def _draw_surface(surface: Surface, rays: _Rays, depth: np.ndarray, image: np.ndarray | None) -> None:
    (height, width), (across, down, corner) = surface.texture.shape[:2], surface.world_from_texel.T
    diagonals = np.array([[width, height], [width, -height]]) @ [across, down]
    radius = np.inf if surface.endless else np.linalg.norm(diagonals, axis=1).max() / 2
    window = rays.window(corner + diagonals[0] / 2, radius)
    origins, directions = rays.local(window, np.column_stack([across, down, np.cross(across, down)]), corner)
    depths = -origins[2] / directions[2]
    x, y = origins[:2] + depths * directions[:2]
    seen = (depths > 0) & (depths < depth[window])
    if not surface.endless:
        seen &= (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
    np.copyto(depth[window], depths, where=seen)
    if image is not None and seen.any():
        cv2.copyTo(_sample(surface.texture, x, y), seen.view(np.uint8), image[window])


def _draw_solid(solid: Solid, rays: _Rays, depth: np.ndarray, image: np.ndarray | None) -> None:
    window = rays.window(solid.centre, float(np.linalg.norm(solid.axes, 2)))
    origins, directions = rays.local(window, solid.axes, solid.centre)
    # From each ray's point nearest the centre: the quadratic formula would cancel in float32.
    squares = _dot(directions, directions)
    middles = -_dot(origins, directions) / squares
    nearest = origins + middles * directions
    hit = np.nonzero((inside := 1 - _dot(nearest, nearest)) > 0)
    depths = middles[hit] - np.sqrt(inside[hit] / squares[hit])
    front = (depths > 0) & (depths < depth[window][hit])
    hit, depths = (hit[0][front], hit[1][front]), depths[front]
    depth[window][hit] = depths
    if image is not None and len(depths):
        steps = directions[:, *hit]
        image[window][hit] = _shade(solid, (origins[:, *hit] + depths * steps).T, (solid.axes @ steps).T)


def _shade(solid: Solid, on_sphere: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """The colours (N, 3) of points on its unit sphere, seen along `rays` in the world."""
    normals = on_sphere @ np.linalg.inv(solid.axes)
    normals, rays = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in (normals, rays))
    mirrored = rays - 2 * (rays * normals).sum(axis=1, keepdims=True) * normals
    matt = 0.4 + 1.2 * np.maximum(normals @ solid.lamps.T, 0).mean(axis=1, keepdims=True)
    highlights = np.exp(solid.polish * (mirrored @ solid.lamps.T - 1)).sum(axis=1, keepdims=True)
    texels = on_sphere[:, :2] * solid.texels + np.divide(solid.texture.shape[1::-1], 2)
    lines = np.resize(texels, (len(texels) // 1024 + 1, 1024, 2)).astype(np.float32)  # as `remap` needs
    albedo = _sample(solid.texture, lines[..., 0], lines[..., 1]).reshape(-1, 3)[: len(texels)]
    return np.minimum(albedo * matt + 255 * solid.gloss * highlights, 255)


def _sample(texture: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("iyx,iyx->yx", a, b)
