"""Small rendered photos of one scene, from cameras that a test chooses."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.rendering.scenes import procedural_textures, random_surfaces
from mvref.geometry.rendering.tracing import render

SIZE = (320, 240)


@cache
def _surfaces(seed):
    rng = np.random.default_rng(seed)
    return random_surfaces(procedural_textures(rng, 4, 384), rng, 12, max(SIZE))


def camera(degrees, zoom=1.0, pan=0.0):
    """On an arc about the scene, and turned on the spot by `pan` degrees."""
    orbit = np.column_stack(
        [Rotation.from_euler("yx", [degrees, 6 * np.sin(degrees)], True).as_matrix(), (0, 0, 5)]
    )
    matrix = np.array([[320 * zoom, 0, 159.5], [0, 320 * zoom, 119.5], [0, 0, 1]])
    return PosedCamera(
        Camera.from_matrix(matrix, SIZE), Rotation.from_euler("y", pan, True).as_matrix() @ orbit
    )


@cache
def photo(degrees, zoom=1.0, pan=0.0, seed=1):
    """Another `seed` is another scene."""
    return view(camera(degrees, zoom, pan), seed=seed).image


def view(posed, motion=None, seed=1):
    """From any camera, with its depth, and perhaps with a rolling shutter."""
    return render(_surfaces(seed), posed, motion)


def arc(count=4, step=9):
    return {f"{index}.png": photo(step * (index - count // 2)) for index in range(count)}


def write_video(path, frames):
    path.parent.mkdir(parents=True, exist_ok=True)
    codec = cv2.VideoWriter.fourcc(*("MJPG" if path.suffix == ".avi" else "mp4v"))
    writer = cv2.VideoWriter(str(path), cv2.CAP_FFMPEG, codec, 25, frames[0].shape[1::-1])
    for frame in frames:
        writer.write(np.ascontiguousarray(frame[..., ::-1]))
    writer.release()
    return path
