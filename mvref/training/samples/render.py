"""The random scenes, with cameras as matrices."""

from typing import Any

import numpy as np

from mvref.geometry.rendering import scenes
from mvref.geometry.rendering.planes import Surface, render_view
from mvref.geometry.rendering.scenes import DISTANCE, procedural_textures, random_surfaces, render_scene

__all__ = ["DISTANCE", "Surface", "procedural_textures", "random_surfaces", "render_scene", "render_view"]


def random_camera(*arguments: Any) -> Any:
    posed = scenes.random_camera(*arguments)
    return posed.camera.matrix, np.vstack([posed.cam_from_world, [0, 0, 0, 1]])
