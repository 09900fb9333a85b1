"""Making rough cameras out of ground-truth ones, to measure how much of the error a method removes."""

from collections.abc import Mapping

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera


def disturbed(
    cameras: Mapping[str, PosedCamera],
    degrees: float,
    focal_percent: float = 0.0,
    seed: int = 0,
    radius: float | None = None,
) -> dict[str, PosedCamera]:
    """Rotate each camera by `degrees`, and move it by that arc on a circle of `radius`.

    Both are root mean squares, and `radius` is by default the spread of the cameras' centres.
    All focal lengths grow by `focal_percent`.
    """
    if radius is None:
        radius = float(np.sqrt(np.var([posed.centre for posed in cameras.values()], axis=0).sum()))
    noise = np.random.default_rng(seed).normal(0, np.radians(degrees) / np.sqrt(3), (len(cameras), 2, 3))
    rough = {}
    for name, (translation, rotation_vector) in zip(sorted(cameras), noise, strict=True):
        posed = cameras[name]
        rotation = pycolmap.Rotation3d(rotation_vector).matrix() @ posed.rotation
        pose = np.column_stack([rotation, -rotation @ (posed.centre + radius * translation)])
        rough[name] = PosedCamera(posed.camera.zoomed(1 + focal_percent / 100), pose)
    return rough
