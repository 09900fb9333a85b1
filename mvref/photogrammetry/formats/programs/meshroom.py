"""Meshroom's (AliceVision's) `cameras.sfm`, which is JSON with its numbers in strings.

A pose is the camera's centre and its rotation, world to camera by columns, in COLMAP's axes. The principal
point is not shifted, as in AliceVision's own export to COLMAP.
"""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of
from mvref.io.colmap.model_records import PointRecords
from mvref.photogrammetry.formats import brown, parsing
from mvref.photogrammetry.formats.names import Images
from mvref.photogrammetry.formats.parsing import Json, cam_from_world, number, numbers, refusing, spelt
from mvref.photogrammetry.formats.programs.source import CameraSource, StoredCamera
from mvref.resolution import Size

# Each distortion's parameters, from the simplest, and its name where `type` still included it.
_DISTORTIONS = {
    "none": ((), "pinhole"),
    "radialk1": (("k1",), "radial1"),
    "radialk3": (("k1", "k2", "k3"), "radial3"),
    "brown": (("k1", "k2", "k3", "p1", "p2"), "brown"),
    "fisheye": (("k1", "k2", "k3", "k4"), "fisheye4"),
    "fisheye1": (("omega",), "fisheye1"),
}
_FISHEYES = {"fisheye": "OPENCV_FISHEYE", "fisheye1": "FOV"}


class Meshroom(CameraSource):
    program, suffixes, copy_suffix = "Meshroom", (".sfm", ".json"), ".sfm"
    signature = r'"(featuresFolders|viewId|intrinsicId|poseId)"\s*:'
    held_terms = frozenset({"zoom", "rig", "aspect"})  # early versions have no aspect; later ones lock it

    def __init__(self, path: Path, images: Images = None) -> None:
        super().__init__(path)
        self.document = document = content if isinstance(content := parsing.read_json(path), dict) else {}
        views, unposed = [], []
        with refusing(path):
            self.version = tuple(numbers(document.get("version"), "version", 3))
            poses, intrinsics = _by_id(document, "pose"), _by_id(document, "intrinsic")
            for view in _listed(document, "views"):
                if not isinstance(view.get("path"), str):
                    raise ValueError(f"view {view.get('viewId')} has no path")
                pose = poses.get(str(view.get("poseId")))
                intrinsic = intrinsics.get(str(view.get("intrinsicId")))
                if pose and intrinsic:
                    views.append(_View(self, view, pose, intrinsic))
                else:
                    unposed.append(view["path"].replace("\\", "/").split("/")[-1])
            if not views:
                raise ValueError("none of its views has a pose. Give the cameras.sfm of StructureFromMotion")
            points = _points(_listed(document, "structure"))
        views[0].is_in_rig = views[0].is_in_rig or len({id(view.stored_pose) for view in views}) < len(views)
        self._left_out(unposed, "they have no pose")
        cameras = self._read(views, images, _stated_folder(path, [view.photo for view in views]))
        self.model = model_of(cameras, points)

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        self._update(model)
        return (json.dumps(self.document, indent=4) + "\n").encode()


def _listed(keys: Json, key: str) -> list[Json]:
    """The objects under a key. An empty list is written as an empty string."""
    entries = keys.get(key) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(f"its {key} are not a list of objects")
    return entries


def _by_id(document: Json, kind: str) -> dict[str, Json]:
    entries = _listed(document, f"{kind}s")
    if len(found := {str(entry.get(f"{kind}Id")): entry for entry in entries}) < len(entries):
        raise ValueError(f"two of its {kind}s have the same {kind}Id")
    return found


def _points(landmarks: list[Json]) -> PointRecords:
    positions = np.reshape([numbers(point.get("X"), "landmark's X", 3) for point in landmarks], (-1, 3))
    colours = np.reshape([numbers(point.get("color", [0] * 3), "color", 3) for point in landmarks], (-1, 3))
    return PointRecords.without_tracks(positions, colours.clip(0, 255).astype("u1"))


def _stated_folder(file: Path, paths: list[str]) -> list[Path]:
    """The folder that the paths share, if they are this machine's. A network's share is not asked."""
    local = [os.path.abspath(file.parent / path) for path in paths if not path.startswith("//")]  # noqa: PTH100
    with suppress(ValueError):  # there are none, or they are on different drives
        shared = Path(os.path.commonpath([Path(path).parent for path in local if os.path.lexists(path)]))
        return [shared] if shared != shared.parent else []
    return []


def _transform(entry: Json) -> Json:
    found = entry.get("pose")
    if not isinstance(found := found.get("transform", found) if isinstance(found, dict) else None, dict):
        raise ValueError("its pose has no transform")
    return found


def _pose(entry: Json) -> np.ndarray:
    axes = numbers(_transform(entry).get("rotation"), "rotation", 3, 3)
    return cam_from_world(axes, numbers(_transform(entry).get("center"), "center", 3), "rotation")


class _View(StoredCamera):
    def __init__(self, file: Meshroom, view: Json, pose: Json, intrinsic: Json) -> None:
        self.document, self.version, self.view = file.document, file.version, view
        self.stored_pose, self.intrinsic, self.photo = pose, intrinsic, view["path"].replace("\\", "/")
        self.place = f"{file.path}: {self.photo}"
        self.calibration = f"{file.path}: intrinsic {view['intrinsicId']}"
        self.has_sub_pose = "rigId" in view and str(view.get("isPoseIndependant")).lower() in ("false", "0")
        self.is_in_rig = self.has_sub_pose

    def pose(self) -> np.ndarray:
        if not self.has_sub_pose:
            return _pose(self.stored_pose)
        listed = _listed(_by_id(self.document, "rig").get(str(self.view["rigId"]), {}), "subPoses")
        if not 0 <= (index := int(number(self.view.get("subPoseId"), "subPoseId"))) < len(listed):
            raise ValueError(f"rig {self.view['rigId']} has no sub-pose {index}")
        return _pose(listed[index]) @ np.vstack([_pose(self.stored_pose), [0, 0, 0, 1]])

    def set_pose(self, posed: PosedCamera) -> None:
        _transform(self.stored_pose).update(rotation=spelt(posed.rotation.T), center=spelt(posed.centre))

    def _positive(self, key: str, default: float | None = None) -> float:
        if (value := number(self.intrinsic.get(key), key, default)) <= 0:
            raise ValueError(f"its {key} is {value:g}, and must be positive")
        return value

    def _distortion(self) -> str:
        kind, stated = str(self.intrinsic.get("type")).lower(), self.intrinsic.get("distortionType")
        if stated is None:
            stated = next((name for name, (_, old) in _DISTORTIONS.items() if old == kind), kind)
        elif kind != "pinhole":
            stated = kind
        undistortion = str(self.intrinsic.get("undistortionType", "none"))
        if (stated := str(stated) if undistortion == "none" else undistortion) not in _DISTORTIONS:
            raise ValueError(
                f"COLMAP has no camera model for {stated:.30}. In Meshroom's CameraInit, choose a pinhole "
                "with radial, Brown or fisheye distortion"
            )
        return stated

    def _millimetre(self, size: Size) -> float:
        """Pixels to a millimetre. From version 1.2.11 on, the sensor's width is that of the longer edge."""
        return (max(size) if self.version >= (1, 2, 11) else size[0]) / self._positive("sensorWidth", 36.0)

    def _origin(self, size: Size) -> np.ndarray:
        """The pixel that the principal point is counted from."""
        return np.divide(size, 2) if self.version >= (1, 2, 1) else np.zeros(2)

    def intrinsics(self, photo_size: Callable[[], Size]) -> Camera:
        size, stored = (round(self._positive("width")), round(self._positive("height"))), self.intrinsic
        names = _DISTORTIONS[distortion := self._distortion()][0]
        if "pxFocalLength" in stored:
            focal = stored["pxFocalLength"]
            fx, fy = numbers(focal if isinstance(focal, list) else [focal] * 2, "pxFocalLength", 2).tolist()
        else:
            fx = fy = self._positive("focalLength") * self._millimetre(size)
            ratio = self._positive("pixelRatio", 1.0)
            if self.version >= (1, 2, 11):
                fx /= ratio
            else:
                fy = fy * ratio if self.version >= (1, 2, 5) else fy / ratio
        cx, cy = (numbers(stored.get("principalPoint"), "principalPoint", 2) + self._origin(size)).tolist()
        listed = numbers(stored.get("distortionParams") or [0] * len(names), "distortionParams", len(names))
        values = dict(zip(names, listed.tolist(), strict=True), fx=fx, fy=fy, cx=cx, cy=cy)
        if distortion in _FISHEYES:
            return brown.checked_camera(_FISHEYES[distortion], size, values)
        return brown.perspective_camera(size, values)

    def set_intrinsics(self, camera: Camera) -> None:
        """The distortion becomes one that has every term in use."""
        values, distortion, stored = brown.brown_values(camera, 3)[0], self._distortion(), self.intrinsic
        if camera.model in brown.PERSPECTIVE_MODELS:
            used = {name for name in _DISTORTIONS["brown"][0] if values.get(name)}
            distortion = next(n for n in (distortion, *_DISTORTIONS) if used <= set(_DISTORTIONS[n][0]))
        (names, old_name), fx, fy = _DISTORTIONS[distortion], values["fx"], values["fy"]
        stored |= {"distortionType": distortion} if "distortionType" in stored else {"type": old_name}
        if names:
            stored["distortionParams"] = spelt([values[name] for name in names])
        stored["principalPoint"] = spelt((values["cx"], values["cy"]) - self._origin(camera.size))
        if "pxFocalLength" not in stored:
            focal = (fy if self.version >= (1, 2, 11) else fx) / self._millimetre(camera.size)
            ratio = fy / fx if self.version >= (1, 2, 5) else fx / fy
            stored["focalLength"], stored["pixelRatio"] = spelt(focal, ratio)
        elif isinstance(stored["pxFocalLength"], list):
            stored["pxFocalLength"] = spelt(fx, fy)
        elif abs(fx / fy - 1) * max(camera.size) / 4 <= brown.TOLERANCE:
            (stored["pxFocalLength"],) = spelt((fx + fy) / 2)
        else:
            raise InputError("this version of Meshroom has one focal length. Give a folder as the output.")
