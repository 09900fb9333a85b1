"""Ellipsoids for the renderer. They bring what biases patches: outlines, thin things and highlights."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

_LAMPS = 4
_CORNERS = np.array(list(product((-1, 1), repeat=3)), float)


@dataclass(frozen=True)
class Solid:
    centre: np.ndarray  # (3,)
    axes: np.ndarray  # (3, 3): takes the unit sphere to it
    texture: np.ndarray  # (H, W, 3) uint8, projected along its shortest axis
    texels: np.ndarray  # (2,) along its other two half axes
    gloss: float  # the brightness of its highlights, where white is 1
    polish: float  # their angular radius is 1 / sqrt(polish)
    lamps: np.ndarray  # (L, 3) unit vectors towards the lights


def random_solids(
    textures: Sequence[np.ndarray], rng: np.random.Generator, count: int, distance: float, focal: float
) -> list[Solid]:
    """Balls, discs and rods down to a pixel thick, before a wall at z = 0 that is `distance` away."""
    lamps = rng.normal([0, -0.3, -0.7], 0.6, (_LAMPS, 3))
    lamps /= np.linalg.norm(lamps, axis=1, keepdims=True)
    solids, pixel = [], distance / focal
    for _ in range(count):
        size, thickness = focal * rng.uniform(0.015, 0.3) ** 1.2, np.exp(rng.uniform(-0.7, 1.5))
        shapes = (
            size * rng.uniform(0.3, 0.6, 3),
            size * np.array([1, 0.7, 0.15]),
            [2 * size, thickness, thickness],
        )
        radii = np.sort(shapes[rng.integers(3)])[::-1]
        rotation = Rotation.from_rotvec(rng.normal(0, [0.4, 0.4, 2])).as_matrix()
        centre = distance * rng.uniform([-0.4, -0.3, -0.25], [0.4, 0.3, 0])
        texture = textures[int(rng.integers(len(textures)))]
        if rng.random() < 0.35:  # plain plastic
            texture = np.tile(rng.integers(20, 235, 3).astype(np.uint8), (2, 2, 1))
        gloss, polish = rng.uniform(0.1, 1) * (rng.random() < 0.6), np.exp(rng.uniform(2.5, 6))
        solids.append(Solid(centre, pixel * rotation * radii, texture, 1.3 * radii[:2], gloss, polish, lamps))
    return solids


def draw_solid(
    solid: Solid,
    intrinsics: np.ndarray,
    cam_from_world: np.ndarray,
    inverse_depths: np.ndarray,
    image: np.ndarray | None,
) -> None:
    """Enter it in a depth buffer (H, W), and paint it into the `image` (H, W, 3) of that buffer."""
    rotation, size = cam_from_world[:3, :3], inverse_depths.shape[::-1]
    eye = -rotation.T @ cam_from_world[:3, 3]
    box = (solid.centre + _CORNERS @ solid.axes.T - eye) @ (intrinsics @ rotation).T
    if (box[:, 2] <= 0).any():
        return
    box = box[:, :2] / box[:, 2:]
    low, high = np.clip([box.min(0), box.max(0) + 1], 0, size).astype(int)

    # In the frame of the unit sphere, the ray of a pixel is `start + depth * steps @ (x, y, 1)`.
    to_unit, rays = np.linalg.inv(solid.axes), rotation.T @ np.linalg.inv(intrinsics)
    start, steps = to_unit @ (eye - solid.centre), to_unit @ rays
    outline = np.outer(start @ steps, start @ steps) - (start @ start - 1) * steps.T @ steps
    x, y = np.arange(low[0], high[0]), np.arange(low[1], high[1])[:, None]
    (xx, xy, x1), (_, yy, y1), (_, _, rest) = outline
    discriminants = (xx * x + 2 * x1) * x + ((yy * y + 2 * y1) * y + rest) + (2 * xy * y) * x
    rows, columns = np.nonzero(discriminants > 0)
    pixels = np.column_stack([columns + low[0], rows + low[1], np.ones_like(rows)])
    directions = pixels @ steps.T
    depths = (-directions @ start - np.sqrt(discriminants[rows, columns])) / np.square(directions).sum(axis=1)
    front = 1 / depths > inverse_depths[pixels[:, 1], pixels[:, 0]]
    pixels, depths = pixels[front], depths[front]
    inverse_depths[pixels[:, 1], pixels[:, 0]] = 1 / depths
    if image is not None and len(pixels):
        on_sphere = start + depths[:, None] * directions[front]
        image[pixels[:, 1], pixels[:, 0]] = _shade(solid, on_sphere, on_sphere @ to_unit, pixels @ rays.T)


def _shade(solid: Solid, on_sphere: np.ndarray, normals: np.ndarray, rays: np.ndarray) -> np.ndarray:
    normals, rays = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in (normals, rays))
    mirrored = rays - 2 * (rays * normals).sum(axis=1, keepdims=True) * normals
    matt = 0.4 + 1.2 * np.maximum(normals @ solid.lamps.T, 0).mean(axis=1, keepdims=True)
    highlights = np.exp(solid.polish * (mirrored @ solid.lamps.T - 1)).sum(axis=1, keepdims=True)
    texels = on_sphere[:, :2] * solid.texels + np.divide(solid.texture.shape[1::-1], 2)
    lines = np.resize(texels, (len(texels) // 1024 + 1, 1024, 2)).astype(np.float32)  # as `remap` needs
    paint = cv2.remap(
        solid.texture, lines[..., 0], lines[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
    )
    return np.minimum(paint.reshape(-1, 3)[: len(texels)] * matt + 255 * solid.gloss * highlights, 255)
