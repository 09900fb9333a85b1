"""Rendered pairs that are hard to align, with exact truth, and the benchmark's fixed set of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage import data

from mvref.evaluation.alignment.pairs import REACH, TruePair
from mvref.geometry.depth import DepthView
from mvref.geometry.rendering.scenes import DISTANCE, compress, pinhole, random_solids
from mvref.geometry.rendering.tracing import Solid, Surface, trace
from mvref.resolution import Size, rescale_points

VERSION = 1  # of the benchmark's set: raise it with any change to what is rendered
_SHADOW_MAP = 1024  # pixels on a side
_LAMPS = 5
_FINE = 2  # samples on each axis of a pixel
_BENCHMARK_STREAM = (VERSION, 0x616C6967)  # no whole-number seed leads to the benchmark's random numbers
_PHOTOS = ("astronaut", "brick", "camera", "chelsea", "coffee", "grass", "gravel", "rocket", "coins", "text")


@dataclass(frozen=True)
class Kind:
    degrees: tuple[float, float] = (4, 12)  # between the two cameras
    scale: tuple[float, float] = (0.8, 1)  # of the second image
    roll: float = 10  # degrees, at most
    plates: int = 8
    solids: int = 6
    sun_moves: bool = False
    night: bool = False
    blur: float = 0  # pixels of camera shake, at most
    ripple: float = 0  # the steepest slope of a displacement that no camera explains, as of cloth or water


KINDS = {
    "wide": Kind(degrees=(30, 55), scale=(0.4, 0.9), roll=40),
    "sun": Kind(sun_moves=True, plates=14, solids=14),
    "night": Kind(night=True),
    "blur": Kind(blur=11),
    "edges": Kind(degrees=(12, 25), plates=40, solids=20),
    "curved": Kind(degrees=(12, 25), plates=2, solids=60, ripple=0.3),
}


def benchmark_pair(kind: str, number: int) -> TruePair:
    """One of the benchmark's pairs. Its textures are scikit-image's photos, which training must not use."""
    seed = np.random.SeedSequence(number, spawn_key=(*_BENCHMARK_STREAM, list(KINDS).index(kind)))
    rng = np.random.default_rng(seed)
    return _render(f"{kind}/{number}", kind, _benchmark_textures(), rng, (640, 480), 400)


def render_pair(
    kind: str, textures: Sequence[np.ndarray], seed: int, size: Size = (640, 480), matches: int = 400
) -> TruePair:
    """A pair of one of `KINDS` from RGB uint8 `textures`, with up to this many matches."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    return _render(f"{kind}/{seed}", kind, textures, rng, size, matches)


def matched(name: str, group: str, views: list[DepthView], rng: np.random.Generator, count: int) -> TruePair:
    """Any two views with depth, with matches like those of a rendered pair."""
    points0 = corners(views[0].image, count, 6, mask=(views[0].depth > 0).view(np.uint8))
    pair = TruePair.from_depth(name, group, views, [points0, points0])
    return replace(pair, points1=realistic_starts(pair.truth, pair.image1, rng)).with_starts()


@cache
def _benchmark_textures() -> list[np.ndarray]:
    photos = [*(getattr(data, name)() for name in _PHOTOS), data.stereo_motorcycle()[0]]
    return [cv2.cvtColor(photo, cv2.COLOR_GRAY2RGB) if photo.ndim == 2 else photo for photo in photos]


def _render(
    name: str, group: str, textures: Sequence[np.ndarray], rng: np.random.Generator, size: Size, count: int
) -> TruePair:
    kind, fine = KINDS[group], (_FINE * size[0], _FINE * size[1])
    scene = Scene.random(textures, rng, size[0], kind.plates, kind.solids)
    apart = np.radians(rng.uniform(*kind.degrees)) * _direction(rng)
    first = -rng.uniform(0.2, 0.8) * apart
    second = first + apart + [0, 0, np.radians(kind.roll) * rng.uniform(-1, 1)]
    light0, light1 = (Light(rng.uniform(0.5, 1) * _direction(rng), rng.integers(2**31)) for _ in range(2))
    light1 = replace(light1, sun=None) if kind.night else light1 if kind.sun_moves else light0
    views = [scene.view(first, fine, light0), scene.view(second, fine, light1)]

    ripple, scale = _Ripple.random(rng, kind.ripple), rng.uniform(*kind.scale)
    size1 = round(scale * size[0]), round(scale * size[1])
    image0 = _photograph(views[0].image, size, rng, 0, night=False)
    image1 = _photograph(ripple.image(views[1].image), size1, rng, kind.blur, kind.night)

    # The first points are centres of fine pixels, where the depth is exact.
    fine0 = _FINE * corners(image0, count, 6)
    fine0 += rng.integers(_FINE, size=fine0.shape)
    exact = TruePair.from_depth(name, group, views, [fine0, fine0], tolerance=0.002)
    truth, bends = ripple.points(exact.truth)
    factors = np.divide(size1, fine)
    truth = rescale_points(truth, factors)
    truth[exact.edge_distance < _FINE] = np.nan  # within a pixel of an edge, a point is on neither side
    starts = realistic_starts(truth, image1, rng)
    shapes = np.where(np.isfinite(truth)[..., None], _FINE * factors[:, None] * bends @ exact.shapes, np.nan)
    points0 = rescale_points(fine0, np.array(1 / _FINE))
    geometry = exact.degrees, exact.edge_distance / _FINE
    return TruePair(name, group, image0, image1, points0, starts, truth, shapes, *geometry).with_starts()


def _direction(rng: np.random.Generator) -> np.ndarray:
    """The axis of a rotation that looks sideways more than up or down."""
    angle = rng.normal(0, 0.5) + np.pi * rng.integers(2)
    return np.array([np.sin(angle), np.cos(angle), 0])


@dataclass(frozen=True)
class _Ripple:
    """A sum of waves. Pixel x of the rippled image shows the point x + sin(x @ waves') @ amplitudes."""

    waves: np.ndarray  # (K, 2) radians for each fine pixel
    amplitudes: np.ndarray  # (K, 2) fine pixels

    @classmethod
    def random(cls, rng: np.random.Generator, slope: float) -> "_Ripple":
        angles, lengths = rng.uniform(0, 2 * np.pi, (2, 3)), _FINE * rng.uniform(50, 140, (3, 1))
        waves, pushes = np.dstack([np.cos(angles), np.sin(angles)])
        return cls(2 * np.pi / lengths * waves, slope / 2 * lengths / (2 * np.pi) * pushes)

    def image(self, image: np.ndarray) -> np.ndarray:
        if not self.amplitudes.any():
            return image
        pixels = cv2.merge(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in image.shape[1::-1])))
        shown = pixels + cv2.transform(np.sin(cv2.transform(pixels, self.waves)), self.amplitudes.T)
        return cv2.remap(image, shown[..., 0], shown[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)

    def points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where (N, 2) points lie in the rippled image, and the derivatives (N, 2, 2) of that."""
        moved = points = np.nan_to_num(points, nan=-1e4)
        for _ in range(30):
            moved = points - np.sin(moved @ self.waves.T) @ self.amplitudes
        slopes = np.einsum("nk,ki,kj->nij", np.cos(moved @ self.waves.T), self.amplitudes, self.waves)
        return np.where(points > -1e4, moved, np.nan), np.linalg.inv(np.eye(2) + slopes)


def _photograph(
    fine: np.ndarray, size: Size, rng: np.random.Generator, blur: float, night: bool
) -> np.ndarray:
    """What optics, a sensor and JPEG make of it. The shake is symmetric, so nothing moves."""
    image: np.ndarray = cv2.resize(fine.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    if blur:
        reach, path = int(blur), np.zeros((2 * int(blur) + 1,) * 2, np.float32)
        x, y = reach + rng.uniform(0.25, 0.5) * blur * np.roll(_direction(rng)[:2], rng.integers(2))
        cv2.line(path, (reach, reach), (round(x), round(y)), (1,))
        path += path[::-1, ::-1]
        image = cv2.GaussianBlur(cv2.filter2D(image, -1, path / path.sum()), (0, 0), rng.uniform(0.5, 2))
    image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.3, 0.6)).clip(0)
    image = 255 * (image / 255) ** rng.uniform(0.8, 1.2)
    image += rng.uniform(1, 2) * (3 if night or blur else 1) * rng.standard_normal(image.shape, np.float32)
    return compress(image.clip(0, 255).round().astype(np.uint8), int(rng.integers(60, 95)))


def corners(
    image: np.ndarray, count: int, spacing: float, least_quality: float = 0.01, mask: np.ndarray | None = None
) -> np.ndarray:
    """(N, 2) whole pixels, the strongest first. Their settings define the benchmark, not training's."""
    grey = cv2.GaussianBlur(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), (0, 0), 1)
    found = cv2.goodFeaturesToTrack(grey, count, least_quality, spacing, mask=mask)
    return np.empty((0, 2)) if found is None else found.reshape(-1, 2).astype(float)


def realistic_starts(truth: np.ndarray, image1: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where a matcher might put each point: on a corner near its truth, or on a wrong one. NaN for no match.

    The errors have about the distribution of real detectors' on hard pairs.
    """
    starts, known = np.full(truth.shape, np.nan), np.flatnonzero(np.isfinite(truth[:, 0]))
    if len(found := corners(image1, 4000, 2, least_quality=0.002)):
        aims = truth[known] + rng.normal(size=(len(known), 2)) * rng.lognormal(0.1, 0.8, (len(known), 1))
        starts[known] = found[KDTree(found).query(aims)[1]]
        starts[~(np.linalg.norm(starts - truth, axis=1) < REACH)] = np.nan
        wrong = rng.random(len(truth)) < rng.uniform(0.15, 0.6)
        starts[wrong] = rng.choice(found, wrong.sum())
    return starts + rng.uniform(-0.5, 0.5, starts.shape)


@dataclass(frozen=True)
class Light:
    sun: np.ndarray | None  # a rotation vector, like a camera's; None at night
    seed: np.int64  # of its colours, its lamps and the foliage that it shines through


@dataclass(frozen=True)
class Scene:
    """Plates and ellipsoids before a wall, under a sun that casts shadows or by lamplight."""

    surfaces: list[Surface]  # the wall first
    solids: list[Solid]

    @classmethod
    def random(
        cls, textures: Sequence[np.ndarray], rng: np.random.Generator, focal: float, plates: int, solids: int
    ) -> "Scene":
        """A scene whose texel is about a pixel at this focal length. More plates are smaller."""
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
        bodies = [replace(one, texture=textures[int(rng.integers(len(textures)))]) for one in bodies]
        return cls(surfaces, bodies)

    def view(self, rotation: np.ndarray, size: Size, light: Light) -> DepthView:
        """A view with one sample for each pixel, which faces the origin under a rotation vector."""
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
        noises = (rng.standard_normal((n, n), np.float32) for n in (12, 90))
        leaves = sum(cv2.resize(noise, size, interpolation=cv2.INTER_CUBIC) for noise in noises)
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
        colour = rng.uniform(0.03, 0.15) * np.exp(rng.normal(0.3, 0.3) * np.c_[[1, 0, -2]])
        lit += cv2.transform(falling, colour)
    return lit


def _dot(vectors: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return cv2.transform(vectors, vector[None])
