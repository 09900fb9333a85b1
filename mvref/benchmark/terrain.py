"""Large photos of rolling ground, from a drone's grid or from a dome, with exact cameras.

Lengths are in texels. The ground is smooth, so rays are traced for one pixel in `_COARSE` on each axis.
`geometry.rendering` traces four for each pixel, which is too slow for hundreds of large photos.
"""

import math
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.io.colmap.model import model_of, write_model
from mvref.resolution import Size, rescale_points
from mvref.threads import Threads

_TEXEL = 2.5  # pixels
_OVERLAPS = 0.7, 0.8  # between lanes and along them
_COARSE = 16
_WAVES = np.array([[7.0, 2, 0.012], [-3, 11, 0.008], [1.1, -1.7, 0.04]])  # over a photo's width; and height
_GRAIN = 3.0  # grey levels; it makes the files as slow to decode as real ones
_START_DEGREES = 0.5


def survey_cameras(shape: str, count: int, size: Size) -> dict[str, PosedCamera]:
    rng, width = np.random.default_rng(0), size[0] / _TEXEL
    camera = Camera("PINHOLE", size, (size[0], size[0], size[0] / 2, size[1] / 2))
    steps, per_lane = np.multiply(size, np.subtract(1, _OVERLAPS)) / _TEXEL, math.isqrt(count - 1) + 1
    cameras = {}
    for index in range(count):
        rotation = Rotation.from_rotvec(rng.normal(0, 0.04, 3))
        if shape == "grid":
            lane, place = divmod(index, per_lane)
            target = np.array([*(steps * (lane, per_lane - 1 - place if lane % 2 else place)), 0])
        else:  # a spiral from the top down to 45 degrees
            share, target = math.sqrt((index + 0.5) / count), np.zeros(3)
            azimuth = 2 * share * math.sqrt(math.pi * count)
            rotation *= Rotation.from_rotvec(math.pi / 4 * share * np.r_[np.cos(azimuth), np.sin(azimuth), 0])
        matrix = rotation.as_matrix()
        centre = target + width * (rng.normal(0, 0.02, 3) - matrix[2])
        cameras[f"{index:06}.jpg"] = PosedCamera(camera, np.column_stack([matrix, -matrix @ centre]))
    return cameras


def write_survey(parent: Path, shape: str, count: int, edge: int, threads: int) -> Path:
    """A folder with `images/`, the true cameras in `truth/` and rough ones in `start/`. It is made once."""
    folder, size = parent / f"{shape}-{count}-{edge}", (edge, edge * 3 // 4)
    if (folder / "start").is_dir():
        return folder
    (folder / "images").mkdir(parents=True, exist_ok=True)
    truth, rng, width = survey_cameras(shape, count, size), np.random.default_rng(0), size[0] / _TEXEL
    corners = np.array([(0, 0), (size[0], 0), (0, size[1]), size], float)
    seen = np.concatenate([_ground(posed, corners, width)[:, :2] for posed in truth.values()])
    origin = seen.min(axis=0) - 20
    texture = _texture((seen.max(axis=0) + 20 - origin).astype(int), rng)
    grain = rng.normal(0, _GRAIN, (size[1] + 64, size[0] + 64, 1)).astype(np.int8).repeat(3, axis=2)
    cells = np.array(size) // _COARSE + 3  # one more on every side
    pixels = rescale_points(np.dstack(np.meshgrid(*map(np.arange, cells))), np.array(_COARSE)) - _COARSE

    def render(index: int) -> None:
        name, (left, top) = f"{index:06}.jpg", np.random.default_rng(index).integers(64, size=2)
        texels = (_ground(truth[name], pixels.reshape(-1, 2), width)[:, :2] - origin).astype(np.float32)
        texels = cv2.resize(texels.reshape(pixels.shape), None, fx=_COARSE, fy=_COARSE)
        photo = cv2.remap(texture, texels[_COARSE:, _COARSE:][: size[1], : size[0]], None, cv2.INTER_LINEAR)
        photo = cv2.add(photo, grain[top : top + size[1], left : left + size[0]], dtype=cv2.CV_8U)
        (folder / "images" / name).write_bytes(cv2.imencode(".jpg", photo)[1].data)

    Threads(threads, progress=True).map(render, range(count), "Rendering")
    write_model(model_of(truth), folder / "truth")
    write_model(model_of(disturbed(truth, _START_DEGREES, radius=width)), folder / "start")
    return folder


def ground_points(cameras: list[PosedCamera], each: int) -> np.ndarray:
    """The points (I, each, 3) that random pixels show."""
    rng, size = np.random.default_rng(0), cameras[0].camera.size
    return np.array([_ground(posed, size * rng.random((each, 2)), size[0] / _TEXEL) for posed in cameras])


def _ground(posed: PosedCamera, pixels: np.ndarray, width: float) -> np.ndarray:
    """The points (N, 3) that pixels show, by Newton's method."""
    rays = posed.camera.unproject(pixels) @ posed.rotation
    waves, heights = _WAVES[:, :2].T / width, width * _WAVES[:, 2]
    depths = -posed.centre[2] / rays[:, 2]
    for _ in range(4):
        points = posed.centre + depths[:, None] * rays
        phases = points[:, :2] @ waves
        slopes = rays[:, 2] - (np.cos(phases) * (rays[:, :2] @ waves)) @ heights
        depths -= (points[:, 2] - np.sin(phases) @ heights) / slopes
    return posed.centre + depths[:, None] * rays


def _texture(size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Coloured noise at every scale, from the coarsest."""
    texture: np.ndarray = np.full((1, 1, 3), 128, np.uint8)
    for cell, contrast in ((128, 18), (64, 16), (32, 16), (16, 16), (8, 14), (4, 12), (2, 10), (1, 4)):
        texture = cv2.resize(texture, (size // cell + 1).tolist(), interpolation=cv2.INTER_CUBIC)
        shape = (*texture.shape[:2], 3 if cell > 32 else 1)
        noise = rng.integers(-2 * contrast, 2 * contrast + 1, shape, np.int8)
        texture = cv2.add(texture, noise.repeat(4 - noise.shape[2], axis=2), dtype=cv2.CV_8U)
    return texture
