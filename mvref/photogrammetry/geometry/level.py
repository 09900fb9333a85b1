"""Which way is up, from how cameras are held and from the flat surfaces that they see.

Each direction gets a cost, which is roughly a negative log-likelihood. Horizons settle it where the cameras
turn; floors and walls do where they keep one heading, or look straight down.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

_ROLL = np.radians(3)  # the usual tilt of a horizon
_HELD = (0.9, 0.07, 0.003)  # how likely a photo is to be level, on its side with no tag to say so, or neither
_UPSIDE_DOWN, _LOOKING_UP, _STEEP = 3.0, 1.5, 0.4  # the costs of a camera that is wholly so
_FLAT = np.radians(2.5)  # the usual error of a surface's normal
_FLOOR, _WALL, _SURFACES = 8.0, 2.0, 0.6  # how much likelier such normals are than others, and their weight
_NEIGHBOURS, _MOST_NORMALS, _MOST_POINTS, _MOST_CAMERAS = (12, 60), 600, 50_000, 300
_DIRECTIONS, _STARTS, _APART = 5000, 4, np.radians(15)
_PLAUSIBLE = 0.15  # a direction that costs at most this much more could be up as well


@dataclass(frozen=True)
class Up:
    direction: np.ndarray  # (3,), of unit length
    doubt: float  # radians to the furthest direction that explains the evidence about as well


def find_up(rotations: np.ndarray, points: np.ndarray) -> Up:
    """Which way is up, by the rotations (N, 3, 3) of upright cameras and any points (P, 3)."""
    rotations, normals = rotations[:: len(rotations) // _MOST_CAMERAS + 1], _normals(points)

    def cost(directions: np.ndarray) -> np.ndarray:
        return _camera_cost(directions, rotations) + _SURFACES * _surface_cost(directions, normals)

    def descend(start: np.ndarray) -> np.ndarray:
        tangents = np.linalg.svd(start[None])[2][1:]
        steps = {"initial_simplex": 0.03 * np.eye(3, 2, -1), "xatol": 1e-4, "fatol": 1e-5}
        found = minimize(
            lambda x: cost(_unit(start + x @ tangents)[None])[0], (0, 0), method="Nelder-Mead", options=steps
        )
        return _unit(start + found.x @ tangents)

    grid = _sphere(_DIRECTIONS)
    # A few directions at a time stay in the cache, which is ten times as quick.
    costs, minima = np.concatenate([cost(part) for part in np.array_split(grid, _DIRECTIONS // 25)]), []
    untried = costs.copy()
    for _ in range(_STARTS):
        minima.append(descend(start := grid[untried.argmin()]))
        untried[grid @ start > np.cos(_APART)] = np.inf
    best = minima[cost(np.array(minima)).argmin()]
    others = np.vstack([minima, _unit(best + 0.03 * _sphere(100))])
    likely = np.vstack([grid, others])[np.append(costs, cost(others)) <= cost(best[None]) + _PLAUSIBLE]
    return Up(best, float(np.arccos(np.clip((likely @ best).min(), -1, 1))))


def _camera_cost(directions: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    right, down, forward = (directions @ rotations[:, axis].T for axis in range(3))
    level, sideways = (np.exp(-0.5 * (axis / _ROLL) ** 2) for axis in (right, down))
    roll = -np.log(np.maximum(_HELD[0] * level, _HELD[1] * sideways) + _HELD[2])
    pitch = _LOOKING_UP * forward.clip(min=0) + _STEEP * forward**2
    return np.mean(roll + pitch + _UPSIDE_DOWN * down.clip(min=0), axis=1)


def _surface_cost(directions: np.ndarray, normals: np.ndarray) -> np.ndarray:
    squares = (directions @ normals.T) ** 2
    floors, walls = (np.exp(-0.5 * sines / _FLAT**2) for sines in (1 - squares, squares))
    return -np.log1p(_FLOOR * floors + _WALL * walls).sum(axis=1) / max(len(normals), 30)


def _normals(points: np.ndarray) -> np.ndarray:
    """The normals of the neighbourhoods, small and large, that are flat and not mere lines."""
    points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
    found, tree = [np.empty((0, 3))], KDTree(points)
    for count in (count for count in _NEIGHBOURS if count <= len(points)):
        near = points[tree.query(points[:_MOST_NORMALS], count)[1]]
        _, spreads, axes = np.linalg.svd(near - near.mean(axis=1, keepdims=True), full_matrices=False)
        length, width, thickness = spreads.T
        found.append(axes[(thickness < 0.2 * width) & (width > 0.2 * length), 2])
    return np.concatenate(found)


def _sphere(count: int) -> np.ndarray:
    """Evenly spread directions, on Fibonacci's spiral."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
