"""Finding, reading and writing COLMAP models."""

import logging
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model_binary import read_binary, write_binary
from mvref.io.colmap.model_records import (
    ImageRecord,
    ModelRecords,
    PointRecords,
    camera_fault,
    check_records,
    drop_loose_links,
    number_fault,
    pose_numbers,
)
from mvref.io.colmap.model_text import read_text_files
from mvref.io.outputs.destinations import as_path

_PARTS = ("cameras", "images", "points3D", "rigs", "frames")
_SUFFIXES = (".bin", ".txt")  # in COLMAP's order of preference

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelFiles:
    folder: Path
    suffix: str

    @property
    def is_text(self) -> bool:
        return self.suffix == ".txt"

    @property
    def has_rigs(self) -> bool:
        return self.path("rigs").exists() and self.path("frames").exists()

    def path(self, part: str) -> Path:
        return self.folder / f"{part}{self.suffix}"

    def paths(self) -> list[Path]:
        return [self.path(part) for part in _PARTS if self.path(part).exists()]

    def parse(self) -> ModelRecords:
        return read_text_files(self.folder) if self.is_text else read_binary(self.folder)

    def records(self) -> ModelRecords:
        """Checked. Images keep the ids of the points that they see, even if the points' file is absent."""
        records = self.parse()
        check_records(records, self.folder, self.suffix)
        return records

    def read(self) -> pycolmap.Reconstruction:
        records = self.records()
        try:
            model = build_model(records)
        except (ValueError, RuntimeError, IndexError) as error:
            raise InputError(f"{self.folder}: not a valid COLMAP model: {error}") from error
        if records.frames:
            self._check_frames_agree(records, model)
        return model

    def _check_frames_agree(self, records: ModelRecords, model: pycolmap.Reconstruction) -> None:
        listed = np.array([image.cam_from_world for image in records.images])
        used = np.array([model.images[image.image_id].cam_from_world().matrix() for image in records.images])
        if count := (~np.isclose(listed, used, rtol=1e-4, atol=1e-4)).any(axis=(1, 2)).sum():
            raise InputError(
                f"{self.path('images')} and {self.path('frames').name} disagree on {count:,} poses, so one "
                "was edited without the other. Delete the rigs and frames files to use the images' poses, or "
                "write the model again with `colmap model_converter` to use the frames'."
            )


def look_for_model(path: Path) -> ModelFiles | None:
    """`path` is a model's folder, one of its files, `sparse/`, or the root of a project."""
    if path.stem in _PARTS and path.suffix in _SUFFIXES and path.is_file():
        return _model_in(path.parent, (path.suffix,))
    parents = (path / "sparse", path / "colmap" / "sparse", path)
    below = (_largest_numbered_model(parent) or _model_in(parent) for parent in parents)
    found = _model_in(path) or next(filter(None, below), None)
    text = found and not found.is_text and _model_in(found.folder, (".txt",))
    if found and text and not _are_alike(found.records(), text.records()):
        raise InputError(
            f"{found.folder}: it holds a binary model and another in text. Give {found.path('images')} or "
            f"{text.path('images')} as the model, or remove the stale one."
        )
    return found


def _are_alike(a: ModelRecords, b: ModelRecords) -> bool:
    """Whether they have the same photos, cameras and number of points, up to the rounding of text."""

    def numbers(records: ModelRecords) -> np.ndarray:
        images = sorted(records.images, key=lambda image: image.name)
        cameras = (records.cameras[image.camera_id] for image in images)
        poses = (image.cam_from_world.ravel() for image in images)
        return np.concatenate([*poses, *((*camera.size, *camera.params) for camera in cameras)])

    if {i.name for i in a.images} != {i.name for i in b.images} or len(a.points.ids) != len(b.points.ids):
        return False
    first, second = numbers(a), numbers(b)
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-5, atol=1e-5)


def find_model(path: str | os.PathLike[str]) -> ModelFiles:
    given = as_path(path, "model")
    try:
        if found := look_for_model(given):
            return found
        if not given.exists():
            raise InputError(f"{given}: no such model")
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    raise InputError(
        f"{given}: not the folder of a COLMAP model. Looked for cameras and images, both .bin or both .txt, "
        "there and in 0, sparse/0, sparse and colmap/sparse/0."
    )


def _model_in(folder: Path, suffixes: tuple[str, ...] = _SUFFIXES) -> ModelFiles | None:
    candidates = (ModelFiles(folder, suffix) for suffix in suffixes)
    return next((f for f in candidates if f.path("cameras").is_file() and f.path("images").is_file()), None)


def _largest_numbered_model(parent: Path) -> ModelFiles | None:
    """COLMAP's mapper numbers its models in the order in which it finds them, not by size."""
    numbered = [entry for entry in parent.iterdir() if entry.name.isdecimal()] if parent.is_dir() else []
    found = [files for entry in sorted(numbered, key=lambda e: int(e.name)) if (files := _model_in(entry))]
    if len(found) < 2:
        return found[0] if found else None
    largest = max(found, key=lambda files: len(files.parse().images))
    log.warning("%s holds %d models. Taking the one with most images: %s", parent, len(found), largest.folder)
    return largest


def read_model(path: str | os.PathLike[str]) -> pycolmap.Reconstruction:
    return find_model(path).read()


def as_model(model: object) -> pycolmap.Reconstruction:
    """The caller's own model, or the one at a path."""
    if isinstance(model, pycolmap.Reconstruction):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(
            f"model: expected a pycolmap.Reconstruction or its folder, not {type(model).__name__}"
        )
    return read_model(model)


def check_model(model: pycolmap.Reconstruction) -> None:
    """For a model that was never in a file: refuse the cameras that reading would refuse."""
    images = posed_images(model)
    if not images:
        raise InputError("model: none of its images has a pose")
    if len(images) < model.num_reg_images():
        raise InputError("model: two of its images have the same name")
    for name, image in images.items():
        if fault := camera_fault(Camera.from_colmap(model.cameras[image.camera_id])):
            raise InputError(f"model: camera {image.camera_id}: {fault}")
        pose = image.cam_from_world()
        if fault := number_fault(pose.matrix()):
            raise InputError(f"model: {name}: its pose holds {fault}")
        if abs(np.linalg.norm(pose.rotation.quat) - 1) > 1e-3:
            raise InputError(f"model: {name}: its quaternion is not of unit length, so it is no rotation")
    if fault := number_fault(np.array([point.xyz for point in model.points3D.values()])):
        raise InputError(f"model: one of its points holds {fault}")


def posed_images(model: pycolmap.Reconstruction) -> dict[str, pycolmap.Image]:
    """By name, in the order of their ids. They are valid only for as long as `model` is."""
    return {image.name: image for _, image in sorted(model.images.items()) if image.has_pose}


def posed_cameras(model: pycolmap.Reconstruction) -> dict[str, PosedCamera]:
    return {name: PosedCamera.from_colmap(image) for name, image in posed_images(model).items()}


def model_of(
    cameras: Mapping[str, PosedCamera], points: PointRecords | None = None
) -> pycolmap.Reconstruction:
    """Images are numbered in the order of their names, and those with equal intrinsics share a camera."""
    camera_ids: dict[Camera, int] = {}
    images = []
    for image_id, (name, posed) in enumerate(sorted(cameras.items()), start=1):
        camera_id = camera_ids.setdefault(posed.camera, len(camera_ids) + 1)
        images.append(ImageRecord(image_id, name, camera_id, pose_numbers(posed.cam_from_world)))
    intrinsics = {camera_id: camera for camera, camera_id in camera_ids.items()}
    return build_model(ModelRecords(intrinsics, images, points or PointRecords.none()))


def build_model(records: ModelRecords) -> pycolmap.Reconstruction:
    """Through files, as pycolmap reads a million points far faster than Python can add them."""
    drop_loose_links(records)
    model = pycolmap.Reconstruction()
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        write_binary(records, Path(scratch))
        model.read_binary(scratch)
    return model


def records_of(model: pycolmap.Reconstruction) -> ModelRecords:
    """The inverse of `build_model`. Each image has its own pose, so the rigs can be dropped."""
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        write_model(model, Path(scratch))
        return read_binary(Path(scratch))


def write_model(model: pycolmap.Reconstruction, folder: Path, text: bool = False, rigs: bool = True) -> None:
    """Write into a fresh folder: files of an older model would hide or override the new ones.

    Without `rigs`, the files of rigs and frames are left out if they would say nothing.
    """
    folder.mkdir(parents=True, exist_ok=True)
    files = ModelFiles(folder, ".txt" if text else ".bin")
    try:
        (model.write_text if text else model.write_binary)(str(folder))
    except (ValueError, RuntimeError) as error:
        raise OSError(f"cannot write the model in {folder}: {error}") from error
    if not _is_whole(files, model):
        raise OSError(f"the model in {folder} was cut short; is the disk full?")
    if not rigs and all(rig.num_sensors() == 1 for rig in model.rigs.values()):
        files.path("rigs").unlink()
        files.path("frames").unlink()


def _is_whole(files: ModelFiles, model: pycolmap.Reconstruction) -> bool:
    """COLMAP does not notice when a write fails."""
    try:
        written = files.parse()
    except InputError:
        return False
    if files.is_text and not all(path.read_bytes().endswith(b"\n") for path in files.paths()):
        return False
    return (
        len(written.cameras) == model.num_cameras()
        and len(written.rigs) == model.num_rigs()
        and len(written.frames) == model.num_reg_frames()
        and len(written.images) == model.num_reg_images()
        and len(written.points.ids) == model.num_points3D()
        and all(len(image.pixels) == model.images[image.image_id].num_points2D() for image in written.images)
    )
