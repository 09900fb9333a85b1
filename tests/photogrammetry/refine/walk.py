"""Photos of a walk along a folded wall, as many as are wanted, with exact cameras.

The wall is a row of upright panels that never hide each other. Each has a texture of its own.
"""

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.io.colmap.model import model_of, write_model
from mvref.resolution import Size

_DISTANCE = 5.0  # to the wall; a panel is 1 wide
_STEP = 0.4  # between photos, so that about twelve see each point
_HEIGHT = 8.0
_PANELS_IN_VIEW = 5  # to each side
_START_DEGREES = 0.5


def write_walk(folder: Path, count: int, size: Size = (800, 600)) -> dict[str, PosedCamera]:
    """Write `images/`, and rough cameras without points into `start/`. Returns the ground truth."""
    (folder / "images").mkdir(parents=True)
    rng, truth, (width, height) = np.random.default_rng(0), {}, size
    camera = Camera("PINHOLE", size, (width, width, width / 2, height / 2))
    for index in range(count):
        rotation = pycolmap.Rotation3d(rng.uniform(-0.1, 0.1, 3)).matrix()
        centre = np.array([index * _STEP + _PANELS_IN_VIEW, 0, 0]) + rng.uniform(-1, 1, 3) * [0.1, 0.5, 0.4]
        name = f"{index:06}.jpg"
        truth[name] = PosedCamera(camera, np.column_stack([rotation, -rotation @ centre]))
        Image.fromarray(_render(truth[name])).save(folder / "images" / name, quality=92)
    write_model(model_of(disturbed(truth, _START_DEGREES, radius=_DISTANCE)), folder / "start")
    return truth


def _render(posed: PosedCamera) -> np.ndarray:
    photo = np.zeros(posed.camera.size[::-1], np.uint8)
    texels = round(posed.camera.focal_length / _DISTANCE)  # along a unit of length: one for each pixel
    nearest = int(posed.centre[0])
    for panel in range(max(nearest - _PANELS_IN_VIEW, 0), nearest + _PANELS_IN_VIEW + 1):
        left, right = _top_corner(panel), _top_corner(panel + 1)
        cam_from_texel = posed.rotation @ np.column_stack([(right - left) / texels, [0, 1 / texels, 0], left])
        cam_from_texel[:, 2] += posed.cam_from_world[:, 3]
        warp = posed.camera.matrix @ cam_from_texel
        cv2.warpPerspective(
            _texture(panel, texels), warp, posed.camera.size, photo, borderMode=cv2.BORDER_TRANSPARENT
        )
    return photo


def _top_corner(panel: int) -> np.ndarray:
    return np.array([panel, -_HEIGHT / 2, _DISTANCE + 0.4 * np.sin(0.5 * panel) + 0.25 * np.sin(2.1 * panel)])


@lru_cache(maxsize=4 * _PANELS_IN_VIEW)
def _texture(panel: int, texels: int) -> np.ndarray:
    """Smooth noise at several scales."""
    rng, size = np.random.default_rng(panel), (texels + 1, int(_HEIGHT * texels))
    layers = (rng.normal(0, 24, (size[1] // cell, size[0] // cell + 1)) for cell in (4, 8, 16, 32))
    shade = sum(cv2.resize(layer, size, interpolation=cv2.INTER_CUBIC) for layer in layers)
    return np.clip(128 + shade, 0, 255).astype(np.uint8)
