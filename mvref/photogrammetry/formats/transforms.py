"""`transforms.json`, as nerfstudio, instant-ngp and Blender write it.

Its matrices are camera to world, with x right, y up and z backward. The world is left as it is:
`applied_transform` records a change that was already made.
"""

import json
import logging
import os
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of, posed_images
from mvref.io.colmap.model_records import PointRecords
from mvref.io.depth_maps import UNIT, DepthFile
from mvref.io.images.image_set import EXTENSIONS, ImageSet, find_image
from mvref.io.ply import read_points
from mvref.photogrammetry.formats.attachments import Attachments, is_our_attachments
from mvref.photogrammetry.formats.brown import TOLERANCE
from mvref.photogrammetry.formats.motion import is_our_motion
from mvref.photogrammetry.formats.names import matched_photos, relative_path
from mvref.photogrammetry.formats.poses import OPENGL_AXES, camera_to_world, from_camera_to_world, has_moved
from mvref.photogrammetry.formats.programs.source import (
    UNSTORABLE,
    CameraSource,
    Images,
    files_holding,
    number,
    read_json,
    refusing,
)
from mvref.photogrammetry.formats.transforms_lens import intrinsics_error, lens_entries, lens_keys, read_lens
from mvref.resolution import Size

Json = dict[str, Any]

_POSE = "transform_matrix"
_MOTION = (f"{_POSE}_start", f"{_POSE}_end")  # of the exposure. instant-ngp takes these in place of the pose
SPLIT_KEYS = {split: f"{split}_filenames" for split in ("train", "val", "test")}  # nerfstudio's lists
DATASET_VERSION = 2  # of an exported dataset. Those of version 1 do not state it
_AS_COLMAP = "Give a folder as the output, for a COLMAP model; `mvref export` then undistorts the photos."
_MARK = {"written_by": "mvref"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Transforms(CameraSource):
    program = "transforms.json"

    document: Json  # as it was read
    names: list[str]  # of each frame's image in `model`

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """Any .json file that is given by name, so that its reader says what is wrong with it."""
        if not path.is_dir():
            return (
                [path] if path.suffix.lower() == ".json" else files_holding(path, (), rb'"transform_matrix"')
            )
        if os.path.lexists(usual := path / "transforms.json"):
            return [usual]
        files = sorted(path.glob("transforms*.json"))
        return [file for file in files if not is_our_motion(file) and not is_our_attachments(file)]

    @classmethod
    def read(cls, path: Path, images: Images) -> "Transforms":
        return read_transforms(path, images)

    def files(self) -> list[Path]:
        return [file for file in (self.path, _file(self.path, self.document, "ply_file_path")) if file]

    def attachments(self) -> Attachments:
        return _attachments(self.path, self.document, self.folder, self.names)


def read_transforms(path: Path, images: Images = None) -> Transforms:
    """Without `images`, the photos are where the file says. They are opened only if it gives no size."""
    document = _load(path)
    frames = document["frames"]
    folder, names = _name_photos(path, frames, images if isinstance(images, Path) else None)
    photos = images if isinstance(images, ImageSet) else ImageSet({n: find_image(folder, n) for n in names})

    @cache
    def usual_size() -> Size:
        for name in names:
            if not photos.unreadable([name]):
                return photos.size(name)
        raise ValueError(f"it gives no size (w and h), and none of the photos can be read in {folder}")

    def photo_size(name: str) -> Size:
        return usual_size() if photos.unreadable([name]) else photos.size(name)

    cameras: dict[str, PosedCamera] = {}
    for index, (name, frame) in enumerate(zip(names, frames, strict=True)):
        if name in cameras:
            raise InputError(f"{path}: it lists {name} more than once")
        try:
            cameras[name] = PosedCamera(
                read_lens(document, frame, partial(photo_size, name)), _cam_from_world(frame)
            )
            for key in frame.keys() & set(_MOTION):
                _pose(frame, key)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}: frame {index} ({frame['file_path']}): {error}") from error
    model = model_of(cameras, _points(path, document.get("ply_file_path")))
    return Transforms(path=path, folder=folder, model=model, document=document, names=names)


def listed_attachments(path: Path) -> Attachments:
    """What the file lists for its photos, without reading its cameras or its points."""
    document = _load(path)
    return _attachments(path, document, *_name_photos(path, document["frames"], None))


def _attachments(path: Path, document: Json, folder: Path, names: list[str]) -> Attachments:
    """`depth_file_path` is nerfstudio's, and `depth_path` with its unit instant-ngp's."""
    masks, depths, splits, by_path = {}, {}, {}, {}
    with refusing(path):
        unit = number(document.get("integer_depth_scale"), "integer_depth_scale", UNIT)
    for name, frame in zip(names, document["frames"], strict=True):
        by_path[_plain(frame["file_path"])] = name
        if file := _file(path, frame, "mask_path"):
            masks[name] = file
        if file := _file(path, frame, "depth_path") or _file(path, frame, "depth_file_path"):
            depths[name] = DepthFile(file, unit if "depth_path" in frame and unit > 0 else UNIT)
    for split, key in SPLIT_KEYS.items():
        if isinstance(listed := document.get(key), list):
            paths = matched_photos((_plain(str(entry)) for entry in listed), by_path, f"{path}: {key}")
            splits[split] = [by_path[spelling] for spelling in paths.values()]
    return Attachments(folder, masks, depths, splits)


def _file(path: Path, keys: Mapping[str, object], key: str) -> Path | None:
    """The file that `key` names, in the document at `path` or in one of its frames."""
    value = keys.get(key)
    return find_image(path.parent, value) if isinstance(value, str) and value else None


def _load(path: Path) -> Json:
    document = read_json(path)
    frames = document.get("frames") if isinstance(document, dict) else None
    if not isinstance(frames, list) or not frames:
        raise InputError(f"{path}: not a transforms.json, as it lists no frames")
    for index, frame in enumerate(frames):
        name = frame.get("file_path") if isinstance(frame, dict) else None
        if not isinstance(name, str) or not name.strip("./\\") or UNSTORABLE.search(name):
            raise InputError(f"{path}: frame {index} has no file_path that can name a photo")
    return document


def _name_photos(path: Path, frames: list[Json], given: Path | None) -> tuple[Path, list[str]]:
    """The photos' folder and their names in it.

    Paths are often those of another machine or working directory, so they may lose their leading folders.
    """
    paths = [posixpath.normpath(frame["file_path"].replace("\\", "/")).split("/") for frame in frames]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]
    usual = len(shared) - shared[::-1].index("images") if "images" in shared else len(shared)
    if given is None:
        tails = ("".join(f"{part}/" for part in shared[start:usual]) for start in range(usual + 1))
        choices = [(path.parent / tail, usual) for tail in tails]
    else:
        choices = [(given, dropped) for dropped in (usual, *range(len(shared), -1, -1))]

    def names_in(folder: Path, dropped: int) -> list[str]:
        return [_with_extension(folder, "/".join(parts[dropped:])) for parts in paths]

    for folder, dropped in choices:
        names = names_in(folder, dropped)
        if any(os.path.lexists(find_image(folder, name)) for name in names):
            return folder, names
    return choices[0][0], names_in(*choices[0])


def _with_extension(folder: Path, name: str) -> str:
    """Blender's paths lack theirs, which is .png."""
    if name.lower().endswith(EXTENSIONS):
        return name
    endings = (".png", *EXTENSIONS, *(ending.upper() for ending in EXTENSIONS), "")
    return next((name + e for e in endings if os.path.isfile(folder / (name + e))), f"{name}.png")  # noqa: PTH113


def _cam_from_world(frame: Json) -> np.ndarray:
    """A frame that has only the start and the end of its exposure is taken halfway."""
    if _POSE in frame or _MOTION[0] not in frame:
        return _pose(frame, _POSE)
    start, end = (pycolmap.Rigid3d(_pose(frame, key if key in frame else _MOTION[0])) for key in _MOTION)
    return pycolmap.Rigid3d.interpolate(start.inverse(), end.inverse(), 0.5).inverse().matrix()


def _pose(frame: Json, key: str) -> np.ndarray:
    try:
        matrix = np.array(frame.get(key), float)
    except (ValueError, TypeError):
        matrix = np.empty(0)
    if matrix.shape not in ((4, 4), (3, 4)):
        raise ValueError(f"it has no {key} of 4 x 4 numbers")
    return from_camera_to_world(matrix, key, OPENGL_AXES)


def _points(path: Path, cloud: object) -> PointRecords:
    if not isinstance(cloud, str) or not cloud:
        return PointRecords.none()
    if not os.path.lexists(file := find_image(path.parent, cloud)):
        log.warning("%s names the points in %s, which is missing. Going on without them.", path, file)
        return PointRecords.none()
    return PointRecords.without_tracks(*read_points(file))


def check_expressible(model: pycolmap.Reconstruction, path: Path, like: Transforms | None = None) -> None:
    """Refuse cameras that trainers would misread from the file."""
    images = posed_images(model)
    given = dict(zip(like.names, _given_intrinsics(like.document), strict=True)) if like else {}
    kinds = set()
    for name, image in images.items():
        camera = Camera.from_colmap(model.cameras[image.camera_id])
        try:
            error = intrinsics_error(camera, given.get(name, {}))
        except ValueError:
            error = np.inf
        if error > TOLERANCE:
            raise InputError(
                f"{path}: a transforms.json cannot describe the {camera.model} camera of {name} so that "
                f"trainers read it. {_AS_COLMAP}"
            )
        kinds.add(lens_keys(camera, given.get(name))["camera_model"])
    if len(kinds) > 1 and like is None:
        raise InputError(f"{path}: nerfstudio cannot read frames of different camera models. {_AS_COLMAP}")


def _given_intrinsics(document: Json) -> list[Json]:
    top = lens_entries(document)
    return [top | {k: v for k, v in lens_entries(f).items() if v is not None} for f in document["frames"]]


def holds_foreign_cameras(path: Path) -> bool:
    """Whether the file is a transforms.json that mvref did not write."""
    try:
        return not _load(path).items() >= _MARK.items()
    except InputError:
        return False


def transforms_text(
    model: pycolmap.Reconstruction,
    path: Path,
    folder: Path,
    *,
    like: Transforms | None = None,
    cloud: Path | None = None,
    masks: Mapping[str, Path] | None = None,
    keys: Json | None = None,
) -> str:
    """The file to store at `path`, for photos in `folder`. The frames' order and other keys are `like`'s."""
    check_expressible(model, path, like)
    images = posed_images(model)
    if like is None:
        document: Json = {
            "frames": [{"file_path": relative_path(find_image(folder, n), path)} for n in images]
        }
    else:
        document = _moved(like, path)
    names, frames = like.names if like else list(images), document["frames"]
    cameras = [PosedCamera.from_colmap(images[name]) for name in names]
    for name, frame, camera in zip(names, frames, cameras, strict=True):
        _set_pose(frame, camera, is_rolling="rolling_shutter" in frame or "rolling_shutter" in document)
        if masks:
            frame["mask_path"] = relative_path(masks[name], path)
    _set_intrinsics(document, [camera.camera for camera in cameras])
    if cloud is not None:
        document["ply_file_path"] = relative_path(cloud, path)
    document |= keys or {}
    document["frames"] = document.pop("frames")  # last, so that the few other keys can be found by eye
    return json.dumps(_MARK | document | _MARK, indent=2) + "\n"


def _set_pose(frame: Json, camera: PosedCamera, is_rolling: bool) -> None:
    """The motion during a rolling shutter's exposure goes with the camera. Without one it would hide it."""
    new = camera_to_world(camera, OPENGL_AXES)
    old = PosedCamera(camera.camera, _cam_from_world(frame)) if frame.keys() & {_POSE, _MOTION[0]} else None
    if old is None or _POSE not in frame or has_moved(old, camera):
        frame[_POSE] = new.tolist()
    if old is not None and is_rolling and frame.keys() >= set(_MOTION):
        change = new @ np.linalg.inv(camera_to_world(old, OPENGL_AXES))
        for key in _MOTION:
            frame[key] = (change @ np.vstack([np.array(frame[key], float)[:3], [0, 0, 0, 1]])).tolist()
    else:
        frame.update({key: frame[_POSE] for key in _MOTION if key in frame})


def _set_intrinsics(document: Json, cameras: list[Camera]) -> None:
    """At the top or in every frame, never in both: trainers disagree on which comes first."""
    frames, given = document["frames"], _given_intrinsics(document)
    in_frames = any(map(lens_entries, frames))
    intrinsics = [lens_keys(camera, like) for camera, like in zip(cameras, given, strict=True)]
    for keys in (document, *frames):
        for key in lens_entries(keys):
            del keys[key]
    if len(set(cameras)) == 1 and not in_frames:
        document.update(intrinsics[0])
        return
    if len(models := {entries["camera_model"] for entries in intrinsics}) == 1:
        document["camera_model"] = models.pop()  # nerfstudio reads it only at the top
    for frame, entries in zip(frames, intrinsics, strict=True):
        frame.update({key: value for key, value in entries.items() if key not in document})


def _moved(like: Transforms, path: Path) -> Json:
    """A copy of the document whose paths resolve from `path`."""

    def with_moved_paths(keys: Json) -> Json:
        files = {
            key: _file(like.path, keys, key) for key in keys if key.endswith("_path") and key != "file_path"
        }
        return keys | {key: relative_path(file, path, keys[key]) for key, file in files.items() if file}

    document = with_moved_paths(like.document)
    document.pop("verdict", None)  # a dataset's, on the cameras that it had
    document["frames"], renamed = [], {}
    for name, frame in zip(like.names, like.document["frames"], strict=True):
        stated = frame["file_path"]
        added = "" if stated.endswith(extension := Path(name).suffix) else extension
        photo = find_image(like.path.parent, stated + added)
        if not os.path.lexists(photo):
            photo = find_image(like.folder, name)
        # Readers of Blender's files add ".png" themselves, whether it is there or not.
        moved = relative_path(photo, path, stated + added).removesuffix(".png" if added else "")
        document["frames"].append(with_moved_paths(frame) | {"file_path": moved})
        renamed[_plain(stated)] = moved
    for key in SPLIT_KEYS.values():
        if isinstance(listed := document.get(key), list):
            document[key] = [renamed.get(_plain(str(entry)), entry) for entry in listed]
    return document


def _plain(path: str) -> str:
    return PureWindowsPath(path).as_posix()
