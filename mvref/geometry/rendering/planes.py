"""Textured planes, and the drawing of a whole scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.depth import DepthView
from mvref.geometry.rendering.solids import Solid, draw_solid
from mvref.geometry.shutter import BEND, SHIFT, TURN, PhotoMotion

SUPERSAMPLING = 2


@dataclass(frozen=True)
class Surface:
    texture: np.ndarray  # (H, W, 3) uint8
    world_from_texel: np.ndarray  # (3, 3): takes a texture's (x, y, 1) to a world point
    endless: bool = False  # the texture repeats, mirrored, over the whole plane


def render_view(
    surfaces: Sequence[Surface],
    colours: np.ndarray,
    intrinsics: np.ndarray,
    cam_from_world: np.ndarray,
    size: tuple[int, int],
    motion: PhotoMotion | None = None,
    solids: Sequence[Solid] = (),
) -> DepthView:
    """`colours` (surfaces, 3) multiplies each surface's texture.

    With a `motion` the photo has a rolling shutter. The camera and the depth are those of its middle line.
    `solids` are drawn as that line sees them.
    """
    factor = SUPERSAMPLING
    fine_from_pixel = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    fine = np.zeros((size[1] * factor, size[0] * factor, 3), np.uint8)
    draw(
        surfaces,
        solids,
        fine_from_pixel @ intrinsics,
        cam_from_world,
        fine.shape[1::-1],
        fine,
        colours,
        motion,
    )
    depth = draw(surfaces, solids, intrinsics, cam_from_world, size)
    camera = PosedCamera(Camera.from_matrix(intrinsics, size), cam_from_world[:3].copy())
    return DepthView(cv2.resize(fine, size, interpolation=cv2.INTER_AREA), depth, camera)


def draw(
    surfaces: Sequence[Surface],
    solids: Sequence[Solid],
    intrinsics: np.ndarray,
    cam_from_world: np.ndarray,
    size: tuple[int, ...],
    image: np.ndarray | None = None,
    colours: np.ndarray | None = None,
    motion: PhotoMotion | None = None,
) -> np.ndarray:
    """The depth at each pixel's centre, or 0. An `image` of that size is painted with what lies there."""
    inverse_depths, pose = np.zeros(size[::-1], np.float32), cam_from_world[None, None, :3]
    poses = pose if motion is None else _line_poses(cam_from_world[:3], motion, inverse_depths.shape)
    for number, surface in enumerate(surfaces):
        pixel_from_texel = intrinsics @ poses @ np.vstack([surface.world_from_texel, (0, 0, 1)])
        window, seen, texels = _enter_in_depth_buffer(inverse_depths, surface, pixel_from_texel)
        if image is not None and seen.any():
            lit = (
                surface.texture
                if colours is None
                else cv2.transform(surface.texture, np.diag(colours[number]))
            )
            painted = cv2.remap(lit, texels[0], texels[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
            cv2.copyTo(painted, seen.view(np.uint8), image[window])
    for solid in solids:
        draw_solid(solid, intrinsics, cam_from_world, inverse_depths, image)
    return np.divide(1, inverse_depths, out=np.zeros_like(inverse_depths), where=inverse_depths > 0)


def _line_poses(cam_from_world: np.ndarray, motion: PhotoMotion, shape: tuple[int, ...]) -> np.ndarray:
    """(H, 1, 3, 4) for each row of an image, or (1, W, 3, 4) for each column."""
    count = shape[not motion.by_rows]
    phases = (np.arange(count)[:, None] + 0.5) / count - 0.5
    poses = np.tile(cam_from_world, (count, 1, 1))
    poses[:, :, 3] -= phases * motion.motion[SHIFT]
    turns = Rotation.from_rotvec(phases * motion.motion[TURN] + phases**2 * motion.motion[BEND])
    return np.expand_dims(turns.as_matrix() @ poses, int(motion.by_rows))


def _enter_in_depth_buffer(
    inverse_depths: np.ndarray, surface: Surface, pixel_from_texel: np.ndarray
) -> tuple[tuple[slice, slice], np.ndarray, list[np.ndarray]]:
    """Returns a window of the image, the part of it that shows the surface, and the texels there.

    `pixel_from_texel` is (1, 1, 3, 3), or has a homography for each row or each column.
    """
    height, width = surface.texture.shape[:2]
    corners = pixel_from_texel @ np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    corners = np.moveaxis(corners, 2, 0).reshape(3, -1)
    low, high = np.zeros(2, int), np.array(inverse_depths.shape[::-1])
    if not surface.endless and (corners[2] > 0).all():
        pixels = corners[:2] / corners[2]
        low, high = np.clip([pixels.min(1), pixels.max(1) + 1], low, high).astype(int)
    window = slice(low[1], high[1]), slice(low[0], high[0])
    x, y = (np.arange(start, stop, dtype=np.float32) for start, stop in zip(low, high, strict=True))
    lines = tuple(
        own if count > 1 else slice(None) for own, count in zip(window, pixel_from_texel.shape, strict=False)
    )
    texel_from_pixel = np.linalg.inv(pixel_from_texel[lines]).astype(np.float32).transpose(2, 3, 0, 1)
    s, t, near = (a * x + (b * y[:, None] + c) for a, b, c in texel_from_pixel)
    seen = near > np.maximum(inverse_depths[window], 1e-3)
    divisor = np.maximum(near, 1e-3)
    s, t = s / divisor, t / divisor
    if not surface.endless:
        seen &= (s >= 0) & (s <= width - 1) & (t >= 0) & (t <= height - 1)
    np.copyto(inverse_depths[window], near, where=seen)
    return window, seen, [s, t]


def placed(texture: np.ndarray, centre: np.ndarray, rotation: np.ndarray, texel: float) -> np.ndarray:
    """`Surface.world_from_texel` for a texture whose middle is at `centre`, under a rotation vector."""
    axes = texel * Rotation.from_rotvec(rotation).as_matrix()[:, :2]
    return np.column_stack([axes, centre - axes @ np.divide(texture.shape[1::-1], 2)])
