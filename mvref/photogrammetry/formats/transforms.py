"""`transforms.json`, as nerfstudio, instant-ngp and Blender write it.

Its matrices are camera to world, with x right, y up and z backward. The world is left as it is:
`applied_transform` records a change that was already made.
"""

import json
import logging
import os
import posixpath
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.colmap.model_records import PointRecords
from mvref.io.depth_maps import UNIT, DepthFile
from mvref.io.images.image_set import EXTENSIONS, find_image
from mvref.io.ply import read_points
from mvref.photogrammetry.formats import parsing
from mvref.photogrammetry.formats.attachments import Attachments
from mvref.photogrammetry.formats.names import Images, ListedPhotos, is_name, matched_photos, relative_path
from mvref.photogrammetry.formats.parsing import OPENGL_AXES, Json, holds, refusing
from mvref.photogrammetry.formats.positions import is_in_metres
from mvref.photogrammetry.formats.programs.source import CameraSource
from mvref.photogrammetry.formats.transforms_intrinsics import (
    intrinsics_keys,
    read_intrinsics,
    stated_intrinsics,
)

SPLIT_KEYS = {split: f"{split}_filenames" for split in ("train", "val", "test")}  # nerfstudio's lists
DATASET_VERSION = 2  # of an exported dataset. Those of version 1 do not state it
_POSE = "transform_matrix"
_MOTION = (f"{_POSE}_start", f"{_POSE}_end")  # of the exposure. instant-ngp takes these in place of the pose
_AS_COLMAP = "Give a folder as the output, for a COLMAP model; `mvref export` then undistorts the photos."
_MARK = {"written_by": "mvref"}

log = logging.getLogger(__name__)


class Transforms(CameraSource):
    program, signature, copy_suffix = "nerfstudio", f'"{_POSE}"', ".json"

    folder: Path

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        """Any .json file that is given by name, so that its reader says what is wrong with it."""
        if not path.is_dir():
            return [path] if path.suffix.lower() == ".json" else super().find(path)
        if os.path.lexists(usual := path / "transforms.json"):
            return [usual]
        return [f for f in sorted(path.glob("transforms*.json")) if not holds(f, '"mvref (motion|photos)"')]

    def __init__(self, path: Path, images: Images = None, with_cameras: bool = True) -> None:
        """Without `images`, the photos are where the file says. They are opened only if it gives no size."""
        super().__init__(path)
        self.document = document = content if isinstance(content := parsing.read_json(path), dict) else {}
        if not isinstance(frames := document.get("frames"), list) or not frames:
            raise InputError(f"{path}: not a transforms.json, as it lists no frames")
        for index, frame in enumerate(frames):
            if not isinstance(frame, dict) or not is_name(frame.get("file_path")):
                raise InputError(f"{path}: frame {index} has no file_path that can name a photo")
        photos = ListedPhotos(path, *_name_photos(path, frames, images), images)
        self.folder, self.frames = photos.folder, dict(zip(photos.names, frames, strict=True))
        self.attachments, self.is_metric = self._attachments(), is_in_metres(document.get("georeference"))
        if with_cameras:
            cameras = {}
            for index, (name, frame) in enumerate(self.frames.items()):
                with refusing(f"{path}: frame {index} ({frame['file_path']})"):
                    camera = read_intrinsics(document, frame, partial(photos.size, name))
                    cameras[name] = PosedCamera(camera, _pose(frame))
            self.model = model_of(cameras, self._points())

    def _file(self, keys: Json, key: str) -> Path | None:
        """The file that `key` names, in the document or in one of its frames."""
        value = keys.get(key)
        return find_image(self.path.parent, value) if isinstance(value, str) and value else None

    def _attachments(self) -> Attachments:
        """`depth_file_path` is nerfstudio's, and `depth_path` with its unit instant-ngp's."""
        masks, depths, splits = {}, {}, {}
        with refusing(self.path):
            unit = parsing.number(self.document.get("integer_depth_scale"), "integer_depth_scale", UNIT)
        for name, frame in self.frames.items():
            if file := self._file(frame, "mask_path"):
                masks[name] = file
            if file := self._file(frame, "depth_path") or self._file(frame, "depth_file_path"):
                depths[name] = DepthFile(file, unit if "depth_path" in frame and unit > 0 else UNIT)
        by_path = {_plain(frame["file_path"]): name for name, frame in self.frames.items()}
        for split, key in SPLIT_KEYS.items():
            if isinstance(listed := self.document.get(key), list):
                paths = matched_photos(map(_plain, listed), by_path, f"{self.path}: {key}")
                splits[split] = [by_path[spelling] for spelling in paths.values()]
        return Attachments(self.folder, masks, depths, splits)

    def _points(self) -> PointRecords | None:
        if file := self._file(self.document, "ply_file_path"):
            self.files.append(file)
            if os.path.lexists(file):
                return PointRecords.without_tracks(*read_points(file))
            log.warning("%s names the points in %s, which is missing. Going on without.", self.path, file)
        return None

    def moved(self, path: Path) -> Json:
        """A copy of the document whose paths resolve from `path`."""

        def with_moved_paths(keys: Json) -> Json:
            files = {key: self._file(keys, key) for key in keys if key.endswith("_path")}
            return keys | {key: relative_path(file, path, keys[key]) for key, file in files.items() if file}

        document, renamed = with_moved_paths(self.document), {}
        document["frames"] = []
        document.pop("verdict", None)  # a dataset's, on the cameras that it had
        for name, frame in self.frames.items():
            stated = frame["file_path"]
            added = "" if stated.endswith(extension := Path(name).suffix) else extension
            if not os.path.lexists(photo := find_image(self.path.parent, stated + added)):
                photo = find_image(self.folder, name)
            # Readers of Blender's files add ".png" themselves, whether it is there or not.
            moved = relative_path(photo, path, stated + added).removesuffix(".png" if added else "")
            document["frames"].append(with_moved_paths(frame) | {"file_path": moved})
            renamed[_plain(stated)] = moved
        for key in SPLIT_KEYS.values():
            if isinstance(listed := document.get(key), list):
                document[key] = [renamed.get(_plain(entry), entry) for entry in listed]
        return document


def _plain(path: object) -> str:
    return PureWindowsPath(str(path)).as_posix()


def _name_photos(path: Path, frames: list[Json], images: Images) -> tuple[Path, list[str]]:
    """The photos' folder and their names in it.

    Paths are often those of another machine or working directory, so they may lose their leading folders.
    """
    paths = [posixpath.normpath(frame["file_path"].replace("\\", "/")).split("/") for frame in frames]
    shared = os.path.commonprefix([parts[:-1] for parts in paths])  # noqa: RUF071 (lists of folders)
    usual = len(shared) - shared[::-1].index("images") if "images" in shared else len(shared)
    if isinstance(images, Path):
        choices = [(images, dropped) for dropped in (usual, *range(len(shared), -1, -1))]
    else:
        choices = [(path.parent / "".join(f"{p}/" for p in shared[n:usual]), usual) for n in range(usual + 1)]
    for folder, dropped in (*choices, choices[0]):  # the first again, if there is no photo anywhere
        names = [_with_extension(folder, "/".join(parts[dropped:])) for parts in paths]
        if any(os.path.lexists(find_image(folder, name)) for name in names):
            break
    return folder, names


def _with_extension(folder: Path, name: str) -> str:
    """The name with its file's extension. Blender's paths lack theirs, which is .png."""
    if name.lower().endswith(EXTENSIONS):
        return name
    endings = (".png", *EXTENSIONS, *(ending.upper() for ending in EXTENSIONS), "")
    return next((name + e for e in endings if os.path.isfile(folder / (name + e))), f"{name}.png")  # noqa: PTH113


def _pose(frame: Json) -> np.ndarray:
    """Camera from world. A frame that has only the start and the end of its exposure is taken halfway."""
    poses = {}
    for key in [key for key in (_POSE, *_MOTION) if key in frame] or [_POSE]:
        try:
            matrix = np.array(frame.get(key), float)
        except (ValueError, TypeError):
            matrix = np.empty(0)
        if matrix.shape not in ((4, 4), (3, 4)):
            raise ValueError(f"it has no {key} of 4 x 4 numbers")
        poses[key] = parsing.from_camera_to_world(matrix, key, OPENGL_AXES)
    if _POSE in poses:
        return poses[_POSE]
    ends = [pycolmap.Rigid3d(pose).inverse() for pose in poses.values()]
    return pycolmap.Rigid3d.interpolate(ends[0], ends[-1], 0.5).inverse().matrix()


def is_no_foreign_transforms(path: Path) -> bool:
    """Whether the file is anything but a transforms.json that another program wrote."""
    return not holds(path, '"frames"', -1) or holds(path, r'"written_by"\s*:\s*"mvref"', -1)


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
    """The file to store at `path`, for photos in `folder`. The frames' order and other keys are `like`'s.

    Cameras that trainers would misread from it are refused.
    """
    cameras = posed_cameras(model)
    cameras = {name: cameras[name] for name in (like.frames if like else cameras)}
    frames = ({"file_path": relative_path(find_image(folder, name), path)} for name in cameras)
    document: Json = like.moved(path) if like else {"frames": list(frames)}
    for (name, camera), frame in zip(cameras.items(), document["frames"], strict=True):
        _set_pose(frame, camera, is_rolling="rolling_shutter" in frame or "rolling_shutter" in document)
        if masks:
            frame["mask_path"] = relative_path(masks[name], path)
    models = _set_intrinsics(path, document, {name: posed.camera for name, posed in cameras.items()})
    if len(models) > 1 and like is None:
        raise InputError(f"{path}: nerfstudio cannot read frames of different camera models. {_AS_COLMAP}")
    if cloud is not None:
        document["ply_file_path"] = relative_path(cloud, path)
    document |= keys or {}
    document["frames"] = document.pop("frames")  # last, so that the few other keys can be found by eye
    return json.dumps(_MARK | document | _MARK, indent=2) + "\n"


def _set_pose(frame: Json, camera: PosedCamera, is_rolling: bool) -> None:
    """The motion during a rolling shutter's exposure goes with the camera. Without one it would hide it."""
    new = parsing.camera_to_world(camera, OPENGL_AXES)
    old = PosedCamera(camera.camera, _pose(frame)) if frame.keys() & {_POSE, *_MOTION} else None
    if old is None or _POSE not in frame or parsing.has_moved(old, camera):
        frame[_POSE] = new.tolist()
    if old is not None and is_rolling and frame.keys() >= set(_MOTION):
        change = new @ np.linalg.inv(parsing.camera_to_world(old, OPENGL_AXES))
        for key in _MOTION:
            frame[key] = (change @ np.vstack([np.array(frame[key], float)[:3], [0, 0, 0, 1]])).tolist()
    else:
        frame.update({key: frame[_POSE] for key in _MOTION if key in frame})


def _set_intrinsics(path: Path, document: Json, cameras: Mapping[str, Camera]) -> set[object]:
    """Write them at the top or in every frame, as trainers disagree on which wins. Returns their models."""
    frames, intrinsics = document["frames"], []
    for (name, camera), frame in zip(cameras.items(), frames, strict=True):
        stated = {key: value for key, value in stated_intrinsics(frame).items() if value is not None}
        try:
            intrinsics.append(intrinsics_keys(camera, stated_intrinsics(document) | stated))
        except ValueError as error:
            cause = f"cannot describe the {camera.model} camera of {name} so that trainers read it"
            raise InputError(f"{path}: a transforms.json {cause}. {_AS_COLMAP}") from error
    is_shared = len(set(cameras.values())) == 1 and not any(map(stated_intrinsics, frames))
    for keys in (document, *frames):
        for key in stated_intrinsics(keys):
            del keys[key]
    models = {entries["camera_model"] for entries in intrinsics}
    if len(models) == 1:  # nerfstudio reads the model only at the top
        document |= intrinsics[0] if is_shared else {"camera_model": intrinsics[0]["camera_model"]}
    for frame, entries in zip(frames, intrinsics, strict=True):
        frame.update({key: value for key, value in entries.items() if key not in document})
    return models
