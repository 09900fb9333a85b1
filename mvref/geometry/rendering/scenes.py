"""Random scenes: textured plates and ellipsoids before a wall, under changing light."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.depth import DepthView
from mvref.geometry.rendering.tracing import Solid, Surface, render
from mvref.resolution import Size

DISTANCE = 5.0  # from the cameras to the wall, in scene units


def render_scene(
    textures: Sequence[np.ndarray],
    rng: np.random.Generator,
    views: int = 4,
    size: Size = (640, 480),
    plates: int = 8,
    viewpoint: float = 1.0,
    light: float = 1.0,
    solids: int = 0,
) -> list[DepthView]:
    """Views of one random scene, of `size` (width, height), from RGB uint8 `textures`.

    `viewpoint` and `light` scale how much the views differ; at 1, cameras are up to 30 degrees off axis.
    """
    surfaces = random_surfaces(textures, rng, plates, max(size))
    bodies = random_solids(textures, rng, solids, max(size)) if solids else []
    cameras = (random_camera(rng, size, viewpoint) for _ in range(views))
    return [render([*_lit(surfaces, rng, light), *bodies], posed) for posed in cameras]


def procedural_textures(rng: np.random.Generator, count: int = 4, size: int = 512) -> list[np.ndarray]:
    """Stand-ins for photos: overlapping shapes of all sizes, with some grain."""
    textures = []
    for _ in range(count):
        canvas = np.full((size, size, 3), 128, np.uint8)
        for radius in np.sort(size / 8 * rng.random(size * 2) ** 4 + 4)[::-1]:
            corners = rng.uniform(0, size, 2) + radius * rng.normal(size=(3, 2))
            colour = rng.uniform(20, 235, 3).tolist()
            cv2.fillConvexPoly(canvas, corners.astype(np.int32), colour, cv2.LINE_AA)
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
    surfaces = [Surface.placed(wall, np.zeros(3), rng.normal(0, 0.08, 3), 0.9 * texel, endless=True)]
    for number in range(1, plates + 1):
        texture = textures[order[number % len(order)]]
        height, width = np.minimum(texture.shape[:2], focal * rng.uniform(0.12, 0.55, 2)).astype(int)
        top, left = rng.integers(0, np.subtract(texture.shape[:2], (height, width)) + 1)
        texture = np.ascontiguousarray(texture[top : top + height, left : left + width])
        centre = DISTANCE * np.array([rng.uniform(-0.35, 0.35), rng.uniform(-0.25, 0.25), 0])
        centre[2] = -DISTANCE * (0.01 + 0.25 * rng.random() ** 2)
        rotation = rng.normal(0, [0.3, 0.3, 0.5]) * rng.random()
        surfaces.append(Surface.placed(texture, centre, rotation, rng.uniform(0.55, 0.85) * texel))
    return surfaces


def random_solids(
    textures: Sequence[np.ndarray], rng: np.random.Generator, count: int, focal: float
) -> list[Solid]:
    """Balls, discs and rods down to a pixel thick, before the wall."""
    lamps = rng.normal([0, -0.3, -0.7], 0.6, (4, 3))
    lamps /= np.linalg.norm(lamps, axis=1, keepdims=True)
    solids, pixel = [], DISTANCE / focal
    for _ in range(count):
        size, thickness = focal * rng.uniform(0.015, 0.3) ** 1.2, np.exp(rng.uniform(-0.7, 1.5))
        ball, disc = size * rng.uniform(0.3, 0.6, 3), size * np.array([1, 0.7, 0.15])
        radii = np.sort([ball, disc, [2 * size, thickness, thickness]][rng.integers(3)])[::-1]
        rotation = Rotation.from_rotvec(rng.normal(0, [0.4, 0.4, 2])).as_matrix()
        centre = DISTANCE * rng.uniform([-0.4, -0.3, -0.25], [0.4, 0.3, 0])
        texture = textures[int(rng.integers(len(textures)))]
        if rng.random() < 0.35:  # plain plastic
            texture = np.tile(rng.integers(20, 235, 3).astype(np.uint8), (2, 2, 1))
        gloss, polish = rng.uniform(0.1, 1) * (rng.random() < 0.6), np.exp(rng.uniform(2.5, 6))
        solids.append(Solid(centre, pixel * rotation * radii, texture, 1.3 * radii[:2], gloss, polish, lamps))
    return solids


def pinhole(
    size: Size, focal: float, rotvec: np.ndarray, translation: Sequence[float] | np.ndarray
) -> PosedCamera:
    """A centred pinhole camera. With a translation along z, it looks at the origin."""
    camera = Camera("PINHOLE", size, (focal, focal, size[0] / 2, size[1] / 2))
    return PosedCamera(camera, np.column_stack([Rotation.from_rotvec(rotvec).as_matrix(), translation]))


def random_camera(rng: np.random.Generator, size: Size, viewpoint: float) -> PosedCamera:
    """A camera that looks at about the origin."""
    focal = max(size) * np.exp(0.1 * viewpoint * rng.uniform(-1, 1))
    rotvec = viewpoint * rng.uniform(-1, 1, 3) * np.radians([12, 28, 8])
    translation = DISTANCE * ([0, 0, 1] + viewpoint * rng.uniform(-1, 1, 3) * [0.05, 0.05, 0.15])
    return pinhole(size, float(focal), rotvec, translation)


def compress(image: np.ndarray, quality: int) -> np.ndarray:
    """An RGB image after JPEG."""
    _, data = cv2.imencode(".jpg", image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])
    return np.asarray(cv2.imdecode(data, cv2.IMREAD_COLOR_RGB))


def _lit(surfaces: Sequence[Surface], rng: np.random.Generator, light: float) -> list[Surface]:
    """The matt surfaces under a tinted sky, and a tinted sun from a random side."""
    sun = np.array([0, 0, 1.0]) + light * rng.normal(0, [0.7, 0.7, 0])
    normals = np.array([np.cross(*surface.world_from_texel.T[:2]) for surface in surfaces])
    facing = np.maximum(normals @ sun, 0) / np.linalg.norm(normals, axis=1) / np.linalg.norm(sun)
    sky_colour, sun_colour = 0.5 * np.exp(light * (rng.normal(0, 0.15, (2, 1)) + rng.normal(0, 0.06, (2, 3))))
    return [
        replace(surface, texture=cv2.transform(surface.texture, np.diag(sky_colour + share * sun_colour)))
        for surface, share in zip(surfaces, facing, strict=True)
    ]
