"""Rendered photos with true cameras, and the faults that cameras come with."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import build_model
from mvref.io.colmap.model_records import ImageRecord, ModelRecords, pose_numbers
from tests.photogrammetry.sfm.scenes import camera, photo

ANGLES = {f"{number}.png": 6 * number - 17 for number in range(6)}
TRUTH = {name: camera(angle) for name, angle in ANGLES.items()}


@cache
def _photos():
    return {name: photo(angle) for name, angle in ANGLES.items()}


def photos():
    return {name: image.copy() for name, image in _photos().items()}


def posed(lens, rotation, centre):
    return PosedCamera(lens, np.column_stack([rotation, -rotation @ centre]))


def turned(cameras, degrees, seed=0):
    rng = np.random.default_rng(seed)
    turns = Rotation.from_rotvec(rng.normal(0, degrees / np.sqrt(3), (len(cameras), 3)), True).as_matrix()
    return {
        name: posed(view.camera, turn @ view.rotation, view.centre)
        for turn, (name, view) in zip(turns, cameras.items(), strict=True)
    }


def with_lens(cameras, *params, model="PINHOLE"):
    return {n: replace(v, camera=replace(v.camera, model=model, params=params)) for n, v in cameras.items()}


def model_of(cameras):
    ids = {lens: number for number, lens in enumerate(dict.fromkeys(v.camera for v in cameras.values()), 1)}
    images = [
        ImageRecord(number, name, ids[view.camera], pose_numbers(view.cam_from_world))
        for number, (name, view) in enumerate(cameras.items(), 1)
    ]
    return build_model(ModelRecords({number: lens for lens, number in ids.items()}, images))


def check(cameras, against=None, images=None):
    return mvref.check_model(images or photos(), model_of(cameras), against and model_of(against), threads=1)
