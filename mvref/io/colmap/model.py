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
from mvref.io.colmap import model_records as checks
from mvref.io.colmap.model_binary import read_binary, write_binary
from mvref.io.colmap.model_records import ImageRecord, ModelRecords, PointRecords, pose_numbers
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
        """The checked records. Images keep the ids of their points, even if the points' file is absent."""
        checks.check_records(records := self.parse(), self.folder, self.suffix)
        return records

    def read(self) -> pycolmap.Reconstruction:
        records = self.records()
        try:
            model = build_model(records)
            used = [model.images[image.image_id].cam_from_world().matrix() for image in records.images]
        except (ValueError, RuntimeError, IndexError) as error:
            raise InputError(f"{self.folder}: not a valid COLMAP model: {error}") from error
        listed = [image.cam_from_world for image in records.images]
        if count := (~np.isclose(listed, used, rtol=1e-4, atol=1e-4)).any(axis=(1, 2)).sum():
            raise InputError(
                f"{self.path('images')} and {self.path('frames').name} disagree on {count:,} poses, so one "
                "was edited without the other. Delete the rigs and frames files to use the images' poses, or "
                "write the model again with `colmap model_converter` to use the frames'."
            )
        return model


def look_for_model(path: Path) -> ModelFiles | None:
    """The model at `path`, which is its folder, one of its files, `sparse/`, or the root of a project."""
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

    def numbers(records: ModelRecords) -> list[float]:
        images = sorted(records.images, key=lambda image: image.name)
        posed = ((image.cam_from_world.flat, records.cameras[image.camera_id]) for image in images)
        return [value for pose, camera in posed for value in (*pose, *camera.size, *camera.params)]

    first, second = numbers(a), numbers(b)
    names = [{image.name for image in records.images} for records in (a, b)]
    has_same_counts = (names[0], len(first), len(a.points.ids)) == (names[1], len(second), len(b.points.ids))
    return has_same_counts and np.allclose(first, second, rtol=1e-5, atol=1e-5)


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
    """The model with most images. COLMAP's mapper numbers them in the order in which it finds them."""
    numbered = [entry for entry in parent.iterdir() if entry.name.isdecimal()] if parent.is_dir() else []
    found = [files for entry in sorted(numbered, key=lambda e: int(e.name)) if (files := _model_in(entry))]
    if len(found) < 2:
        return found[0] if found else None
    largest = max(found, key=lambda files: len(files.parse().images))
    log.warning("%s holds %d models. Taking the one with most images: %s", parent, len(found), largest.folder)
    return largest


def read_model(path: str | os.PathLike[str]) -> pycolmap.Reconstruction:
    return find_model(path).read()


def check_model(model: pycolmap.Reconstruction) -> None:
    """Refuse in a model that was never in a file the cameras that reading would refuse."""
    images = posed_images(model)
    if not images:
        raise InputError("model: none of its images has a pose")
    if len(images) < model.num_reg_images():
        raise InputError("model: two of its images have the same name")
    for name, image in images.items():
        if fault := checks.camera_fault(Camera.from_colmap(model.cameras[image.camera_id])):
            raise InputError(f"model: camera {image.camera_id}: {fault}")
        pose = image.cam_from_world()
        if fault := checks.number_fault(pose.matrix()):
            raise InputError(f"model: {name}: its pose holds {fault}")
        if abs(np.linalg.norm(pose.rotation.quat) - 1) > 1e-3:
            raise InputError(f"model: {name}: its quaternion is not of unit length, so it is no rotation")
    if fault := checks.number_fault(np.array([point.xyz for point in model.points3D.values()])):
        raise InputError(f"model: one of its points holds {fault}")


def posed_images(model: pycolmap.Reconstruction) -> dict[str, pycolmap.Image]:
    """The registered images by name, in the order of their ids. They are valid only while `model` is."""
    return {image.name: image for _, image in sorted(model.images.items()) if image.has_pose}


def posed_cameras(model: pycolmap.Reconstruction) -> dict[str, PosedCamera]:
    return {name: PosedCamera.from_colmap(image) for name, image in posed_images(model).items()}


def model_of(
    cameras: Mapping[str, PosedCamera], points: PointRecords | None = None
) -> pycolmap.Reconstruction:
    """A model with its images numbered by name, in which those with equal intrinsics share a camera."""
    camera_ids: dict[Camera, int] = {}
    images = []
    for image_id, (name, posed) in enumerate(sorted(cameras.items()), start=1):
        camera_id = camera_ids.setdefault(posed.camera, len(camera_ids) + 1)
        images.append(ImageRecord(image_id, name, camera_id, pose_numbers(posed.cam_from_world)))
    intrinsics = {camera_id: camera for camera, camera_id in camera_ids.items()}
    return build_model(ModelRecords(intrinsics, images, points or PointRecords.none()))


def build_model(records: ModelRecords) -> pycolmap.Reconstruction:
    """The model of `records`, from which observations that only one side lists are dropped."""
    checks.drop_loose_links(records)
    model = pycolmap.Reconstruction()
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        write_binary(records, Path(scratch))
        model.read_binary(scratch)
    return model


def records_of(model: pycolmap.Reconstruction) -> ModelRecords:
    """The inverse of `build_model`. Each image has its own pose, so the rigs can be dropped."""
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        return _write(model, ModelFiles(Path(scratch), ".bin"))


def write_model(model: pycolmap.Reconstruction, folder: Path, text: bool = False, rigs: bool = True) -> None:
    """Write into a fresh folder: files of an older model would hide or override the new ones.

    Without `rigs`, the files of rigs and frames are left out if they would say nothing.
    """
    folder.mkdir(parents=True, exist_ok=True)
    _write(model, files := ModelFiles(folder, ".txt" if text else ".bin"))
    if not rigs and all(rig.num_sensors() == 1 for rig in model.rigs.values()):
        files.path("rigs").unlink()
        files.path("frames").unlink()


def _write(model: pycolmap.Reconstruction, files: ModelFiles) -> ModelRecords:
    """Write, and read back, since COLMAP does not notice when a write fails."""
    try:
        (model.write_text if files.is_text else model.write_binary)(str(files.folder))
        written = files.parse()
    except (ValueError, RuntimeError) as error:
        raise OSError(f"the model in {files.folder} was cut short, or not written: {error}") from error
    if files.is_text and not (  # binary files start with their counts, which parsing has checked
        all(path.read_bytes().endswith(b"\n") for path in files.paths())
        and [*map(len, (written.cameras, written.rigs, written.frames, written.points.ids))]
        == [model.num_cameras(), model.num_rigs(), model.num_reg_frames(), model.num_points3D()]
        and {image.image_id: len(image.pixels) for image in written.images}
        == {image.image_id: image.num_points2D() for image in posed_images(model).values()}
    ):
        raise OSError(f"the model in {files.folder} was cut short; is the disk full?")
    return written
