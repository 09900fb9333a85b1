"""Rendered captures with exact cameras: a hand-held orbit and a drone's lanes over plates and ellipsoids."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.rendering.scenes import DISTANCE, procedural_textures, random_solids, random_surfaces
from mvref.geometry.rendering.tracing import render
from mvref.geometry.shutter import PhotoMotion
from mvref.io.colmap.model import model_of, write_model
from mvref.io.outputs.cache import Cache, digest

VERSION = 1  # raise it when the captures change, so that cached ones are rendered again
# The readout, as a share of the time between photos: 20 ms at two photos a second, and 30 ms at one.
READOUTS = {"orbit": 0.0, "orbit-rolling": 0.04, "drone": 0.0, "drone-rolling": 0.03}
FRAMES, LANE, SIZE, FOCAL = 24, 6, (960, 540), 768


def rendered(name: Path, seed: int, cache: Cache) -> Path:
    """The folder of one of the captures, with `images/` and `truth/`."""
    return cache.folder("captures", digest(VERSION, name, seed), lambda to: _write(to / name, seed)) / name


def _write(folder: Path, seed: int) -> None:
    rng, readout = np.random.default_rng(seed), READOUTS[folder.name]
    textures = procedural_textures(rng, 4, 2048)
    objects: list = [*random_surfaces(textures, rng, 12, FOCAL), *random_solids(textures, rng, 10, FOCAL)]
    camera, truth = Camera("SIMPLE_RADIAL", SIZE, (FOCAL, SIZE[0] / 2, SIZE[1] / 2, -0.04)), {}
    (folder / "images").mkdir(parents=True)
    for frame in range(FRAMES):
        tilt, angular = rng.normal(0, [[0.03], [0.05]], (2, 3))  # the shake: radians, and radians a frame
        (top, start), (rotation, centre), (bottom, end) = (
            _pose(folder.name, frame, time, tilt + time * angular) for time in (-readout / 2, 0, readout / 2)
        )
        motion = np.r_[(bottom * top.inv()).as_rotvec(), rotation.apply(end - start), np.zeros(3)]
        posed = PosedCamera(camera, np.c_[rotation.as_matrix(), -rotation.apply(centre)])  # of the middle row
        image = render(objects, posed, PhotoMotion(True, motion) if readout else None).image
        noisy = (image * np.exp(rng.normal(0, 0.08)) + rng.normal(0, 2, image.shape)).clip(0, 255)
        Image.fromarray(noisy.round().astype(np.uint8)).save(folder / f"images/{frame:02}.jpg", quality=90)
        truth[f"{frame:02}.jpg"] = posed
    write_model(model_of(truth), folder / "truth")


def _pose(kind: str, frame: int, time: float, shake: np.ndarray) -> tuple[Rotation, np.ndarray]:
    """The rotation from the world and the centre, `time` frames after a photo. The ground is z = 0."""
    if kind.startswith("orbit"):  # upright, 35 degrees from the vertical
        rotation = Rotation.from_euler("zx", [360 * (frame + time) / FRAMES, -35], degrees=True)
        return Rotation.from_rotvec(shake) * rotation, rotation.inv().apply([0, 0, -DISTANCE])
    lane, place = divmod(frame, LANE)
    rotation = Rotation.from_rotvec([0, 0, np.pi * lane])  # it flies back facing the other way
    centre = rotation.inv().apply([0, 0.6 * (LANE / 2 - 0.5 - place - time), -DISTANCE])
    return Rotation.from_rotvec(shake / 3) * rotation, centre + np.array([1.2 * (lane - 1.5), 0, 0])
