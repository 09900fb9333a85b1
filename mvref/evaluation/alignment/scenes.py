"""Random scenes of plates and ellipsoids before a wall, under a sun that casts shadows or by lamplight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.depth import DepthView
from mvref.geometry.rendering.scenes import DISTANCE, pinhole, random_solids
from mvref.geometry.rendering.tracing import Solid, Surface, trace
from mvref.resolution import Size

_SHADOW_MAP = 1024  # pixels on a side
_LAMPS = 5


@dataclass(frozen=True)
class Light:
    sun: np.ndarray | None  # a rotation vector, like a camera's; None at night
    seed: int  # of its colours, its lamps and the foliage that it shines through


@dataclass(frozen=True)
class Scene:
    surfaces: list[Surface]  # the wall first
    solids: list[Solid]

    @classmethod
    def random(
        cls, textures: Sequence[np.ndarray], rng: np.random.Generator, focal: float, plates: int, solids: int
    ) -> "Scene":
        """A texel is about a pixel at this focal length. The more plates there are, the smaller."""
        texel, wall = DISTANCE / focal, textures[int(rng.integers(len(textures)))]
        surfaces = [Surface.placed(wall, np.zeros(3), rng.normal(0, [0.1, 0.1, 1]), texel, endless=True)]
        for _ in range(plates):
            texture = textures[int(rng.integers(len(textures)))]
            sides = np.minimum(texture.shape[:2], focal * rng.uniform(0.3, 1.3, 2) / plates**0.5).astype(int)
            top, left = rng.integers(0, texture.shape[:2] - sides + 1)
            cut = texture[top : top + sides[0], left : left + sides[1]] * rng.uniform(0.7, 1.1, 3)
            cut, centre = cut.clip(0, 255).astype(np.uint8), rng.uniform([-2.3, -1.7, -1.1], [2.3, 1.7, -0.2])
            surfaces.append(Surface.placed(cut, centre, rng.normal(0, [0.25, 0.25, 0.5]), 0.9 * texel))
        # Every solid gets a texture, since on a plain one only shadows could be matched.
        bodies = random_solids(textures, rng, solids, focal)
        return cls(
            surfaces, [replace(one, texture=textures[int(rng.integers(len(textures)))]) for one in bodies]
        )

    def view(self, rotation: np.ndarray, size: Size, light: Light) -> DepthView:
        """With one sample for each pixel, from a camera that looks at the origin under a rotation vector."""
        rng, solids = np.random.default_rng(light.seed), self.solids
        if light.sun is not None:
            towards_sun = -Rotation.from_rotvec(light.sun).as_matrix()[2]
            solids = [replace(solid, lamps=towards_sun[None]) for solid in solids]
        albedo = trace([*self.surfaces, *solids], pinhole(size, size[0], rotation, (0, 0, DISTANCE)))
        points, normals = _points_and_normals(albedo)
        if light.sun is None:
            lit = _lamplight(points, normals, rng)
        else:
            direct = _dot(normals, towards_sun).clip(0) * self._unshaded(points, light.sun, rng)
            sky, sun = np.exp(rng.normal(0, 0.08, (2, 3))) * [[rng.uniform(0.08, 0.25)], [1.3]]
            lit = cv2.transform(direct, np.column_stack([sun * [1.1, 1, 0.85], sky * [0.85, 1, 1.25]]))
        # Pixel values are the root of radiance.
        return replace(albedo, image=cv2.multiply(albedo.image, np.sqrt(lit), dtype=cv2.CV_8U))

    def _unshaded(self, points: np.ndarray, sun: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(H, W) from 0 to 1, by a depth map from the sun. Foliage out of sight casts shadows too."""
        size = _SHADOW_MAP, _SHADOW_MAP
        posed = pinhole(size, 7 * _SHADOW_MAP, sun, (0, 0, 10 * DISTANCE))
        nearest = trace([*self.surfaces[1:], *self.solids], posed, paint=False).depth
        nearest[nearest == 0] = 20 * DISTANCE
        leaves = sum(
            cv2.resize(rng.standard_normal((n, n), np.float32), size, None, 0, 0, cv2.INTER_CUBIC)
            for n in (12, 90)
        )
        nearest[leaves > rng.uniform(0.6, 2)] = 0
        x, y, depth = cv2.transform(points, posed.camera.matrix @ posed.cam_from_world).transpose(2, 0, 1)
        blocker = cv2.remap(nearest, x / depth, y / depth, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REFLECT)
        return cv2.GaussianBlur((depth < blocker + 0.05).astype(np.float32), (0, 0), 1.5)


def _points_and_normals(view: DepthView) -> tuple[np.ndarray, np.ndarray]:
    """Each (H, W, 3) in the world. Inverse depth is a plane's equation in pixels, which gives its normal."""
    depth, projection = view.depth, view.camera.camera.matrix @ view.camera.cam_from_world
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in depth.shape[::-1]), sparse=True)
    inverse = 1 / np.maximum(depth, 1e-3)
    dx, dy = (cv2.medianBlur(np.diff(inverse, axis=axis, append=np.float32(0)), 3) for axis in (1, 0))
    normals = cv2.transform(cv2.merge([dx, dy, inverse - x * dx - y * dy]), -projection[:, :3].T)
    world_from_pixel = np.linalg.inv(np.vstack([projection, (0, 0, 0, 1)]))[:3]
    points = cv2.transform(cv2.merge([x * depth, y * depth, depth]), world_from_pixel)
    return points, normals / np.sqrt(_dot(normals * normals, np.ones(3)) + 1e-12)[..., None]


def _lamplight(points: np.ndarray, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(H, W, 3) pools of coloured light, over a faint glow."""
    lit = np.full(points.shape, 0.004, np.float32)
    for place in rng.uniform([-2.2, -1.6, -1.5], [2.2, 1.6, -0.4], (_LAMPS, 3)):
        rays = cv2.transform(points, np.column_stack([-np.eye(3), place]))
        falling = _dot(rays * normals, np.ones(3)).clip(0) / (_dot(rays * rays, np.ones(3)) + 0.01) ** 1.5
        lit += cv2.transform(
            falling, rng.uniform(0.03, 0.15) * np.exp(rng.normal(0.3, 0.3) * np.c_[[1, 0, -2]])
        )
    return lit


def _dot(vectors: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return cv2.transform(vectors, vector[None])
