"""Random scenes to train on: textured plates before a wall, under changing light."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.depth import DepthView
from mvref.geometry.rendering.planes import Surface, placed, render_view
from mvref.geometry.rendering.solids import random_solids

DISTANCE = 5.0  # from the cameras to the wall, in scene units


def render_scene(
    textures: Sequence[np.ndarray],
    rng: np.random.Generator,
    views: int = 4,
    size: tuple[int, int] = (640, 480),
    plates: int = 8,
    viewpoint: float = 1.0,
    light: float = 1.0,
    solids: int = 0,
) -> list[DepthView]:
    """Views of one random scene, of `size` (width, height), from RGB uint8 `textures`.

    `viewpoint` and `light` scale how much the views differ; at 1, cameras are up to 30 degrees off axis.
    """
    surfaces = random_surfaces(textures, rng, plates, max(size))
    bodies = random_solids(textures, rng, solids, DISTANCE, max(size)) if solids else []
    rendered = []
    for _ in range(views):
        intrinsics, cam_from_world = random_camera(rng, size, viewpoint)
        colours = _shading(surfaces, rng, light)
        rendered.append(render_view(surfaces, colours, intrinsics, cam_from_world, size, solids=bodies))
    return rendered


def procedural_textures(rng: np.random.Generator, count: int = 4, size: int = 512) -> list[np.ndarray]:
    """Stand-ins for photos: overlapping shapes of all sizes, with some grain."""
    textures = []
    for _ in range(count):
        canvas = np.full((size, size, 3), 128, np.uint8)
        for radius in np.sort(size / 8 * rng.random(size * 2) ** 4 + 4)[::-1]:
            corners = rng.uniform(0, size, 2) + radius * rng.normal(size=(3, 2))
            cv2.fillConvexPoly(
                canvas, corners.astype(np.int32), rng.uniform(20, 235, 3).tolist(), cv2.LINE_AA
            )
        grainy = cv2.GaussianBlur(canvas + rng.normal(0, 16, (size, size, 1)), (0, 0), 0.8)
        textures.append(np.clip(grainy, 0, 255).astype(np.uint8))
    return textures


def random_surfaces(
    textures: Sequence[np.ndarray], rng: np.random.Generator, plates: int, focal: float
) -> list[Surface]:
    """A wall near z = 0, and plates on the cameras' side of it. A texel is a little under a pixel."""
    texel = DISTANCE / focal
    order = rng.permutation(len(textures))
    wall = textures[order[0]]
    surfaces = [Surface(wall, placed(wall, np.zeros(3), rng.normal(0, 0.08, 3), 0.9 * texel), endless=True)]
    for number in range(1, plates + 1):
        texture = textures[order[number % len(order)]]
        height, width = np.minimum(texture.shape[:2], focal * rng.uniform(0.12, 0.55, 2)).astype(int)
        top, left = rng.integers(0, np.subtract(texture.shape[:2], (height, width)) + 1)
        texture = np.ascontiguousarray(texture[top : top + height, left : left + width])
        centre = DISTANCE * np.array([rng.uniform(-0.35, 0.35), rng.uniform(-0.25, 0.25), 0])
        centre[2] = -DISTANCE * (0.01 + 0.25 * rng.random() ** 2)
        rotation = rng.normal(0, [0.3, 0.3, 0.5]) * rng.random()
        surfaces.append(Surface(texture, placed(texture, centre, rotation, rng.uniform(0.55, 0.85) * texel)))
    return surfaces


def random_camera(
    rng: np.random.Generator, size: tuple[int, int], viewpoint: float
) -> tuple[np.ndarray, np.ndarray]:
    """Intrinsics and `cam_from_world` of a camera that looks at about the origin."""
    focal = max(size) * np.exp(0.1 * viewpoint * rng.uniform(-1, 1))
    intrinsics = np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])
    cam_from_world = np.eye(4)
    rotation = viewpoint * rng.uniform(-1, 1, 3) * np.radians([12, 28, 8])
    cam_from_world[:3, :3] = Rotation.from_rotvec(rotation).as_matrix()
    cam_from_world[:3, 3] = DISTANCE * ([0, 0, 1] + viewpoint * rng.uniform(-1, 1, 3) * [0.05, 0.05, 0.15])
    return intrinsics, cam_from_world


def _shading(surfaces: Sequence[Surface], rng: np.random.Generator, light: float) -> np.ndarray:
    """(surfaces, 3): a tinted sky, and a tinted sun from a random side on matt surfaces."""
    sun = np.array([0, 0, 1.0]) + light * rng.normal(0, [0.7, 0.7, 0])
    normals = np.array([np.cross(*surface.world_from_texel.T[:2]) for surface in surfaces])
    facing = np.maximum(normals @ sun, 0) / np.linalg.norm(normals, axis=1) / np.linalg.norm(sun)
    sky_colour, sun_colour = 0.5 * np.exp(light * (rng.normal(0, 0.15, (2, 1)) + rng.normal(0, 0.06, (2, 3))))
    return sky_colour + facing[:, None] * sun_colour
