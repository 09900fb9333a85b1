"""Meshroom's (AliceVision's) `cameras.sfm`, which is JSON with its numbers in strings.

A pose is the camera's centre and its rotation, world to camera by columns, in COLMAP's axes. The principal
point is not shifted, as in AliceVision's own export to COLMAP.
"""

import copy
import json
import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.colmap.model_records import PointRecords
from mvref.photogrammetry.formats.brown import (
    PERSPECTIVE_MODELS,
    TOLERANCE,
    BrownLens,
    lens_camera,
    lens_values,
)
from mvref.photogrammetry.formats.poses import cam_from_world, has_moved
from mvref.photogrammetry.formats.programs.source import (
    CameraSource,
    Images,
    PhotoSearch,
    files_holding,
    left_out,
    number,
    numbers,
    read_json,
    refusing,
    spelt,
    usual_lens,
)

Json = dict[str, Any]
Version = tuple[float, ...]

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


@dataclass(frozen=True, kw_only=True)
class Meshroom(CameraSource):
    program, suffix = "Meshroom", ".sfm"
    held_terms = frozenset({"aspect"})  # early versions have none, and later ones lock it

    document: Json
    views: dict[str, Json]  # by the name of the image

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        return files_holding(path, (".sfm", ".json"), rb'"(featuresFolders|viewId|intrinsicId|poseId)"\s*:')

    @classmethod
    def read(cls, path: Path, images: Images) -> "Meshroom":
        document = read_json(path)
        with refusing(path):
            version, poses = _version(document), _by_id(document, "poses", "poseId")
            intrinsics = _by_id(document, "intrinsics", "intrinsicId")
            posed: list[Json] = []
            unposed: list[Json] = []
            for view in _listed(document, "views"):
                if not isinstance(view.get("path"), str):
                    raise ValueError(f"view {view.get('viewId')} has no path")
                is_posed = str(view.get("poseId")) in poses and str(view.get("intrinsicId")) in intrinsics
                (posed if is_posed else unposed).append(view)
            if not posed:
                raise ValueError("none of its views has a pose. Give the cameras.sfm of StructureFromMotion")
            points = _points(document)
        paths = [view["path"].replace("\\", "/") for view in posed]
        photos = PhotoSearch(path, paths, images, _stated_folder(path, paths))
        views, lenses, cameras = dict(zip(photos.names, posed, strict=True)), {}, {}
        for name, view in views.items():
            with refusing(f"{path}: intrinsic {(lens := str(view['intrinsicId']))}"):
                if lens not in lenses:
                    lenses[lens] = _lens(intrinsics[lens], version)
            with refusing(f"{path}: {name}"):
                pose = _pose(_transform(poses[str(view["poseId"])]))
                if _is_in_rig(view):
                    pose = _pose(_sub_pose(document, view)) @ np.vstack([pose, [0, 0, 0, 1]])
            cameras[name] = PosedCamera(lenses[lens], pose)
        notes = left_out(
            [view["path"].replace("\\", "/").split("/")[-1] for view in unposed], "they have no pose"
        )
        model = model_of(cameras, points)
        return cls(path=path, folder=photos.folder, model=model, notes=notes, document=document, views=views)

    def rewritten(self, model: pycolmap.Reconstruction) -> bytes:
        pose_ids = {str(view["poseId"]) for view in self.views.values()}
        if len(pose_ids) < len(self.views) or any(map(_is_in_rig, self.views.values())):
            raise InputError(f"{self.path}: rigs are not written back. Give a folder as the output.")
        document = self.document | {key: copy.deepcopy(self.document[key]) for key in ("poses", "intrinsics")}
        poses, intrinsics = _by_id(document, "poses", "poseId"), _by_id(document, "intrinsics", "intrinsicId")
        old, new = posed_cameras(self.model), posed_cameras(model)
        users = defaultdict(list)
        for name, view in self.views.items():
            users[str(view["intrinsicId"])].append(name)
            if has_moved(old[name], new[name]):
                moved = {"rotation": spelt(new[name].rotation.T.ravel()), "center": spelt(new[name].centre)}
                _transform(poses[str(view["poseId"])]).update(moved)
        for lens_id, names in users.items():
            if (lens := usual_lens(new, names)) != old[names[0]].camera:
                _set_lens(intrinsics[lens_id], lens, _version(document))
        return (json.dumps(document, indent=4) + "\n").encode()


def _version(document: object) -> Version:
    return tuple(numbers(document.get("version") if isinstance(document, dict) else None, 3, "version"))


def _listed(keys: Json, key: str) -> list[Json]:
    """An empty list is written as an empty string."""
    entries = keys.get(key) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(f"its {key} are not a list of objects")
    return entries


def _by_id(document: Json, key: str, id_key: str) -> dict[str, Json]:
    found = {str(entry.get(id_key)): entry for entry in _listed(document, key)}
    if len(found) < len(_listed(document, key)):
        raise ValueError(f"two of its {key} have the same {id_key}")
    return found


def _stated_folder(file: Path, paths: list[str]) -> list[Path]:
    """The one that the paths share, if they are this machine's. A network's share is not asked."""
    local = [os.path.abspath(file.parent / path) for path in paths if not path.startswith("//")]  # noqa: PTH100
    folders = [os.path.dirname(path) for path in local if os.path.lexists(path)]  # noqa: PTH120
    with suppress(ValueError):  # there are none, or they are on different drives
        if (shared := Path(os.path.commonpath(folders))) != shared.parent:
            return [shared]
    return []


def _transform(entry: Json) -> Json:
    found = entry.get("pose")
    found = found.get("transform", found) if isinstance(found, dict) else None
    if not isinstance(found, dict):
        raise ValueError("its pose has no transform")
    return found


def _pose(transform: Json) -> np.ndarray:
    axes = numbers(transform.get("rotation"), 9, "rotation").reshape(3, 3)
    return cam_from_world(axes, numbers(transform.get("center"), 3, "center"), "rotation")


def _is_in_rig(view: Json) -> bool:
    return "rigId" in view and str(view.get("isPoseIndependant")).lower() in ("false", "0")


def _sub_pose(document: Json, view: Json) -> Json:
    listed = _listed(_by_id(document, "rigs", "rigId").get(str(view["rigId"]), {}), "subPoses")
    if not 0 <= (index := int(number(view.get("subPoseId"), "subPoseId"))) < len(listed):
        raise ValueError(f"rig {view['rigId']} has no sub-pose {index}")
    return _transform(listed[index])


def _points(document: Json) -> PointRecords:
    landmarks = _listed(document, "structure")
    positions = np.array([numbers(landmark.get("X"), 3, "landmark's X") for landmark in landmarks])
    colours = np.array([numbers(landmark.get("color", [0] * 3), 3, "color") for landmark in landmarks])
    return PointRecords.without_tracks(
        positions.reshape(-1, 3), colours.reshape(-1, 3).clip(0, 255).astype("u1")
    )


def _distortion(intrinsic: Json) -> str:
    kind, stated = str(intrinsic.get("type")).lower(), intrinsic.get("distortionType")
    if stated is None:
        stated = next((name for name, (_, old) in _DISTORTIONS.items() if old == kind), kind)
    elif kind != "pinhole":
        stated = kind
    if (undistortion := str(intrinsic.get("undistortionType", "none"))) != "none":
        stated = undistortion
    if str(stated) not in _DISTORTIONS:
        raise ValueError(
            f"COLMAP has no camera model for {stated!s:.30}. In Meshroom's CameraInit, choose a pinhole "
            "with radial, Brown or fisheye distortion"
        )
    return str(stated)


def _millimetre(intrinsic: Json, version: Version) -> float:
    """In pixels. From version 1.2.11 on, the sensor's width is that of the photo's longer edge."""
    if (sensor := number(intrinsic.get("sensorWidth"), "sensorWidth", 36.0)) <= 0:
        raise ValueError(f"its sensorWidth is {sensor:g}")
    edges = ("width", "height") if version >= (1, 2, 11) else ("width",)
    return max(number(intrinsic.get(edge), edge) for edge in edges) / sensor


def _focal_lengths(intrinsic: Json, version: Version) -> tuple[float, float]:
    if "pxFocalLength" in intrinsic:
        stated = intrinsic["pxFocalLength"]
        found = numbers(stated, 2 if isinstance(stated, list) else 1, "pxFocalLength").tolist()
        return found[0], found[-1]
    focal = number(intrinsic.get("focalLength"), "focalLength") * _millimetre(intrinsic, version)
    if (ratio := number(intrinsic.get("pixelRatio"), "pixelRatio", 1.0)) <= 0:
        raise ValueError(f"its pixelRatio is {ratio:g}")
    if version >= (1, 2, 11):
        return focal / ratio, focal
    return focal, focal * ratio if version >= (1, 2, 5) else focal / ratio


def _origin(size: tuple[int, int], version: Version) -> np.ndarray:
    """That of the principal point."""
    return np.divide(size, 2) if version >= (1, 2, 1) else np.zeros(2)


def _lens(intrinsic: Json, version: Version) -> Camera:
    width, height = (round(number(intrinsic.get(edge), edge)) for edge in ("width", "height"))
    size, distortion, (fx, fy) = (width, height), _distortion(intrinsic), _focal_lengths(intrinsic, version)
    cx, cy = (numbers(intrinsic.get("principalPoint"), 2, "principalPoint") + _origin(size, version)).tolist()
    names = _DISTORTIONS[distortion][0]
    listed = numbers(intrinsic.get("distortionParams") or [0] * len(names), len(names), "distortionParams")
    terms = dict(zip(names, listed.tolist(), strict=True))
    if distortion in _FISHEYES:
        return lens_camera(_FISHEYES[distortion], size, terms | {"fx": fx, "fy": fy, "cx": cx, "cy": cy})
    k1, k2, k3, p1, p2 = (terms.get(name, 0.0) for name in _DISTORTIONS["brown"][0])
    return BrownLens(size, (fx, fy), (cx, cy), (k1, k2, k3), (p1, p2)).camera()


def _set_lens(intrinsic: Json, camera: Camera, version: Version) -> None:
    """The distortion becomes one that has every term in use."""
    values, distortion = lens_values(camera), _distortion(intrinsic)
    if camera.model in PERSPECTIVE_MODELS:
        values = BrownLens.nearest(camera, 3)[0].values
        used = {name for name in _DISTORTIONS["brown"][0] if values.get(name)}
        if not used <= set(_DISTORTIONS[distortion][0]):
            distortion = next(name for name, (names, _) in _DISTORTIONS.items() if used <= set(names))
    names, old_name = _DISTORTIONS[distortion]
    intrinsic |= {"distortionType": distortion} if "distortionType" in intrinsic else {"type": old_name}
    if names:
        intrinsic["distortionParams"] = spelt(values.get(name, 0.0) for name in names)
    intrinsic["principalPoint"] = spelt((values["cx"], values["cy"]) - _origin(camera.size, version))

    fx, fy = values["fx"], values["fy"]
    if isinstance(intrinsic.get("pxFocalLength"), list):
        intrinsic["pxFocalLength"] = spelt([fx, fy])
    elif "pxFocalLength" in intrinsic:
        if abs(fx / fy - 1) * max(camera.size) / 4 > TOLERANCE:
            raise InputError(
                "this version of Meshroom has only one focal length. Give a folder as the output."
            )
        (intrinsic["pxFocalLength"],) = spelt([(fx + fy) / 2])
    else:
        focal = (fy if version >= (1, 2, 11) else fx) / _millimetre(intrinsic, version)
        ratio = fy / fx if version >= (1, 2, 5) else fx / fy
        intrinsic["focalLength"], intrinsic["pixelRatio"] = spelt([focal, ratio])
