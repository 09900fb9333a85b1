"""The files beside a model that say how each photo moved while its rolling shutter was open.

    {"format": "mvref motion", "version": 1, "photos": {"00.jpg": {
        "lines": "rows", "turn": [x, y, z], "shift": [x, y, z], "bend": [x, y, z],
        "readout_ms": 20.1, "cam_from_world": [[...], [...], [...]], "global_cam_from_world": [...]}}}

`mvref.geometry.shutter` defines the motion. The pose shows whether the model has changed since. A model in
`rolling/` also has the poses of the global-shutter model that it stands beside, for the same purpose.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from itertools import starmap
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.shutter import PhotoMotion
from mvref.io.colmap.model import find_model, posed_cameras, write_model
from mvref.io.limits import check_limit
from mvref.io.text import read_text
from mvref.photogrammetry.formats.parsing import Json, companion, holds, parse_versioned

VERSION = 1
_FORMAT = "mvref motion"
_PARTS = ("turn", "shift", "bend")  # the stored names of angular velocity, velocity and angular acceleration
_LINES = ("columns", "rows")
_SAME_POSE = 1e-4  # in radians, and as a share of the cameras' spread; some formats round their numbers
_NEAR_POSE = 0.2  # the same, where an earlier release did not record the global-shutter poses
_MAX_ROTATION = 1.0  # radians in one readout
_MAX_BYTES = 100_000_000  # enough for 100,000 photos
_CHANGED = "Ignored the rolling shutter in {}, because the model has changed since."

Motions = Mapping[str, PhotoMotion]


class RollingModel(pycolmap.Reconstruction):
    """A copy of a model that carries its photos' motions, so that they are not lost when it is passed on."""

    def __init__(self, model: pycolmap.Reconstruction, motions: Motions) -> None:
        super().__init__(model)
        self.motion_text = motion_text(motions, model)


class TrueCameras(NamedTuple):
    model: pycolmap.Reconstruction
    motions: Motions
    global_model: pycolmap.Reconstruction | None  # the given model, if that of `rolling/` took its place
    files: list[Path]  # that were read
    notes: list[str]


class _Entry(NamedTuple):
    name: str
    motion: PhotoMotion
    pose: np.ndarray  # (3, 4)
    global_pose: np.ndarray | None


def rolling_folder(model: Path, is_folder: bool) -> Path:
    return companion(model, is_folder, "rolling")


def motion_path(model: Path, is_folder: bool) -> Path:
    return companion(model, is_folder, "motion.json")


def motion_text(
    motions: Motions, model: pycolmap.Reconstruction, global_model: pycolmap.Reconstruction | None = None
) -> str:
    cameras, photos = posed_cameras(model), {}
    beside = {} if global_model is None else posed_cameras(global_model)
    for name, (by_rows, motion, readout) in sorted(motions.items()):
        photos[name] = {
            "lines": _LINES[by_rows],
            **dict(zip(_PARTS, motion.reshape(3, 3).tolist(), strict=True)),
            "readout_ms": None if readout is None else 1000 * readout,
            "cam_from_world": cameras[name].cam_from_world.tolist(),
        }
        if name in beside:
            photos[name]["global_cam_from_world"] = beside[name].cam_from_world.tolist()
    entries = ",\n".join(f"{json.dumps(name)}: {json.dumps(photo)}" for name, photo in photos.items())
    return f'{{"format": "{_FORMAT}", "version": {VERSION}, "photos": {{\n{entries}\n}}}}\n'


def write_rolling(
    folder: Path,
    model: pycolmap.Reconstruction,
    motions: Motions,
    global_model: pycolmap.Reconstruction | None = None,
    text: bool = False,
) -> None:
    write_model(model, folder, text)
    motion_path(folder, True).write_text(motion_text(motions, model, global_model), encoding="utf-8")


def is_our_motion(path: Path) -> bool:
    """Whether a file of that name is this format, even if it is damaged further on."""
    return holds(path, f'"{_FORMAT}"')


def true_cameras(place: Path | None, model: pycolmap.Reconstruction, rolling: bool = True) -> TrueCameras:
    """The model that was read from the file or folder `place`, with the motions that belong to it.

    With `rolling`, the model in `rolling/` takes its place, unless it has changed since that was written.
    """
    if place is None:
        entries = _entries(model.motion_text, "model") if isinstance(model, RollingModel) else []
        motions, notes = _motions(entries, model, "the model")
        return TrueCameras(model, motions, None, [], notes)
    motions, notes = read_motion(file := motion_path(place, place.is_dir()), model)
    # `reconstruct` numbers its models, and the first has the rolling one for a sibling.
    places = [place, place.resolve().parent] if place.resolve().name == "0" else [place]
    beside = (motion_path(rolling_folder(where, place.is_dir()), True) for where in places)
    if motions or not rolling or not (other := next(filter(is_our_motion, beside), None)):
        return TrueCameras(model, motions, None, [file] if motions else [], notes)

    entries, files = _read(other), find_model(other.parent)
    true_model, found = files.read(), _matched(entries, model, is_global=True)
    motions = _motions(entries, true_model, other)[0]
    if not motions or len(found) < len(entries) or true_model.num_reg_images() != model.num_reg_images():
        return TrueCameras(model, {}, None, [], [*notes, _CHANGED.format(other.parent)])
    names = {entry.name: name for name, entry in found.items()}
    for image in true_model.images.values():
        image.name = names.get(image.name, image.name)
    motions = {names[name]: motion for name, motion in motions.items() if name in names}
    note = f"The photos have a rolling shutter, so their cameras and motions were read from {other.parent}."
    return TrueCameras(true_model, motions, model, [other, *files.paths()], [*notes, note])


def read_motion(path: Path, model: pycolmap.Reconstruction) -> tuple[Motions, list[str]]:
    """The motions of the model's photos, and sentences. There are none without a file, or for other poses."""
    return _motions(_read(path) if is_our_motion(path) else [], model, path)


def _motions(
    entries: list[_Entry], model: pycolmap.Reconstruction, where: object
) -> tuple[Motions, list[str]]:
    found = _matched(entries, model) if entries else {}
    if 2 * len(found) < min(len(entries), model.num_reg_images()):
        return {}, [_CHANGED.format(where)]
    return {name: entry.motion for name, entry in found.items()}, []


def _matched(
    entries: list[_Entry], model: pycolmap.Reconstruction, is_global: bool = False
) -> dict[str, _Entry]:
    """The entry of each photo whose pose is the recorded one."""
    # A file of cameras may name its photos from another folder than the model that it was written from.
    by_name, stored = {entry.name: [entry] for entry in entries}, defaultdict(list)
    for entry in entries:
        stored[PurePosixPath(entry.name).name].append(entry)
    cameras, found = posed_cameras(model), {}
    spread = np.sqrt(np.var([camera.centre for camera in cameras.values()], axis=0).sum())
    for name, now in cameras.items():
        for entry in by_name.get(name) or stored[PurePosixPath(name).name]:
            pose = entry.global_pose if is_global else entry.pose
            then = PosedCamera(now.camera, entry.pose if pose is None else pose)
            limit = _NEAR_POSE if pose is None else _SAME_POSE
            rotation = np.abs(now.rotation - then.rotation).max()
            if rotation < limit and np.linalg.norm(now.centre - then.centre) < limit * spread + 1e-12:
                found[name] = entry
    return found


def _read(path: Path) -> list[_Entry]:
    check_limit(path.stat().st_size, _MAX_BYTES, "bytes", path)
    return _entries(read_text(path), path)


def _entries(text: str, where: object) -> list[_Entry]:
    return parse_versioned(text, where, VERSION, lambda file: list(starmap(_entry, file["photos"].items())))


def _entry(name: str, photo: Json) -> _Entry:
    motion = np.array([photo[key] for key in _PARTS], float).reshape(3, 3)
    pose, readout = np.array(photo["cam_from_world"], float).reshape(3, 4), photo.get("readout_ms")
    if not np.isfinite([*motion.flat, *pose.flat]).all() or np.abs(motion[::2]).max() > _MAX_ROTATION:
        raise ValueError("a number is out of range")
    by_rows, beside = bool(_LINES.index(photo["lines"])), photo.get("global_cam_from_world")
    exposure = PhotoMotion(by_rows, motion.ravel(), None if readout is None else float(readout) / 1000)
    return _Entry(name, exposure, pose, None if beside is None else np.array(beside, float).reshape(3, 4))
