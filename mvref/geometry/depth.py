"""Images with cameras and depth, and carrying points from one to another."""

from dataclasses import dataclass

import numpy as np

from mvref.geometry.cameras import PosedCamera

SAME_SURFACE = 0.03  # nearby depths that differ by more than this share belong to different surfaces
SLOPE_RADIUS = 3
EDGE_RADIUS = 8


@dataclass(frozen=True)
class DepthView:
    image: np.ndarray  # (H, W, 3) uint8 RGB
    depth: np.ndarray  # (H, W) float32 camera z; 0 where unknown
    camera: PosedCamera

    @property
    def intrinsics(self) -> np.ndarray:
        """(3, 3), with the first pixel's centre at (0, 0)."""
        return self.camera.camera.matrix

    @property
    def cam_from_world(self) -> np.ndarray:
        """(4, 4)."""
        return np.vstack([self.camera.cam_from_world, [0, 0, 0, 1]])

    def lift(self, points: np.ndarray) -> np.ndarray:
        """The world points (N, 3) that pixels (N, 2) show; NaN where the depth is unknown."""
        return self.camera.lift(points, depth_at(self.depth, points))

    def project(self, world: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (N, 2), which are NaN behind the camera, and depths (N,)."""
        return self.camera.project(world), self.camera.to_camera(world)[:, 2]


@dataclass(frozen=True)
class DepthTest:
    """How closely a projected depth must agree with the depth map: in scene units, or as a share of it."""

    tolerance: float = 1e-2
    relative: bool = False


def depth_at(depth: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(N,) depths, exact on planes. NaN outside the map, in its holes and between two surfaces."""
    last = np.array(depth.shape[::-1]) - 1
    inside = ((points >= 0) & (points <= last)).all(1)
    points = np.where(inside[:, None], points, 0.0)
    corner = np.minimum(points.astype(int), last - 1)
    (x, y), (s, t) = corner.T, (points - corner).T
    around = np.stack([depth[y, x], depth[y, x + 1], depth[y + 1, x], depth[y + 1, x + 1]]).astype(float)
    valid = inside & (around.min(0) > 0) & (around.max(0) < around.min(0) * (1 + SAME_SURFACE))
    shares = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
    return 1 / (shares / np.where(valid, around, np.nan)).sum(0)


def transfer(
    view0: DepthView, view1: DepthView, points0: np.ndarray, test: DepthTest | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Where `points0` lie in `view1`, and whether its depth map confirms that it sees them."""
    return confirm(view1, view0.lift(points0), test or DepthTest())


def confirm(view: DepthView, world: np.ndarray, test: DepthTest) -> tuple[np.ndarray, np.ndarray]:
    """Where world points lie in `view`, and whether its depth map confirms that it sees them."""
    points, depths = view.project(world)
    allowed = test.tolerance * (depths if test.relative else 1.0)
    return points, np.abs(depth_at(view.depth, points) - depths) <= allowed


def local_geometry(view0: DepthView, view1: DepthView, point0: np.ndarray) -> tuple[np.ndarray, bool]:
    """The 2 x 2 Jacobian of `transfer` at a point that has depth, and whether an occlusion edge is near."""
    centre = 1 / depth_at(view0.depth, point0[None])[0]
    steps = np.arange(-EDGE_RADIUS, EDGE_RADIUS + 1)
    columns, rows = (
        np.clip(round(value) + steps, 0, size - 1)
        for value, size in zip(point0, view0.depth.shape[::-1], strict=True)
    )
    window = view0.depth[np.ix_(rows, columns)]
    inverse = 1 / np.where(window > 0, window, np.nan).astype(float)  # linear in x and y on a plane

    near = slice(EDGE_RADIUS - SLOPE_RADIUS, EDGE_RADIUS + SLOPE_RADIUS + 1)
    surface = np.where(np.abs(inverse / centre - 1) < SAME_SURFACE, inverse, np.nan)[near, near]
    slope = np.array([_finite_median(np.diff(surface, axis=axis)) for axis in (1, 0)])
    plane = centre + slope[0] * (columns - point0[0]) + slope[1] * (rows[:, None] - point0[1])
    near_edge = bool((np.abs(inverse - plane) > SAME_SURFACE * centre).any())

    nudges = 0.01 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    landed = view1.camera.project(view0.camera.lift(point0 + nudges, 1 / (centre + nudges @ slope)))
    return (landed[:2] - landed[2:]).T / 0.02, near_edge


def _finite_median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0
