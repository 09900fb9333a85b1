"""The keys with which `transforms.json` gives intrinsics. Pixels are COLMAP's, so nothing is shifted."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from mvref.geometry.camera_models import FISHEYE_FAMILY, SPHERICAL, parameter_names
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.formats import brown
from mvref.photogrammetry.formats.brown import PERSPECTIVE_MODELS, TOLERANCE, checked_camera
from mvref.photogrammetry.formats.parsing import Json, number
from mvref.resolution import Size

_MATRIX_KEYS = ("K", "intrinsic_matrix", "intrinsics", "camera_matrix")
_FOCAL_KEYS = ("fl_x", "fl_y", "camera_angle_x", "camera_angle_y", "x_fov", "y_fov")
_DISTORTION = ("k1", "k2", "k3", "k4", "p1", "p2")  # in the order of nerfstudio's `distortion_params`
_COEFFICIENTS = (*_DISTORTION, "k5", "k6")
_NUMBER_KEYS = (*_FOCAL_KEYS, *_COEFFICIENTS, "cx", "cy", "w", "h")
_OTHER_KEYS = ("distortion_params", "camera_model", "is_fisheye", "latlong")
# instant-ngp's. Its `equirectangular` is an equal-area projection; the usual panorama is its `latlong`.
_FOREIGN = ("equirectangular", "orthographic", *(f"ftheta_p{n}" for n in range(5)))

_FISHEYE = FISHEYE_FAMILY[:-1]  # without tangential terms
_MODELS = ("PERSPECTIVE", *PERSPECTIVE_MODELS, *_FISHEYE, SPHERICAL)


def stated_intrinsics(keys: Json) -> Json:
    """Those of a document's or a frame's keys that are intrinsics."""
    known = (*_NUMBER_KEYS, *_OTHER_KEYS, *_FOREIGN)
    return {k: v for k, v in keys.items() if k in known or (k in _MATRIX_KEYS and _matrix(v) is not None)}


def read_intrinsics(top: Json, frame: Json, photo_size: Callable[[], Size]) -> Camera:
    """A frame's camera. Its keys come before the file's, and a focal length before an angle."""
    top, frame = _spelt_out(top), _spelt_out(frame)
    if frame.keys() & set(_FOCAL_KEYS):
        top = {key: value for key, value in top.items() if key not in _FOCAL_KEYS}
    keys = top | frame
    numbers = {key: number(keys[key], key) for key in _NUMBER_KEYS if key in keys}
    size = (round(numbers["w"]), round(numbers["h"])) if {"w", "h"} <= keys.keys() else photo_size()
    values = {"cx": size[0] / 2, "cy": size[1] / 2} | numbers | {"w": size[0], "h": size[1]}
    stated = _stated_model(keys)
    if stated == SPHERICAL:
        return checked_camera(stated, size, values)

    focals = [f for axis, side in zip("xy", size, strict=True) for f in _focal_length(numbers, axis, side)]
    if not focals:
        raise ValueError("it has no focal length: neither fl_x, camera_angle_x nor a matrix K")
    values |= {"f": focals[0], "fx": focals[0], "fy": focals[-1]}
    used = {name for name in _COEFFICIENTS if numbers.get(name)}
    if stated in _FISHEYE:
        choices = ["OPENCV_FISHEYE"]
    elif stated == "FULL_OPENCV" or not used & {"k4", "k5", "k6"}:
        choices = ["SIMPLE_PINHOLE" if len(focals) == 1 else "PINHOLE", "OPENCV", "FULL_OPENCV"]
    elif "camera_model" in keys and not used & {"k5", "k6"}:
        return brown.perspective_camera(size, values)
    else:
        raise ValueError(
            f"programs read its {min(used & {'k4', 'k5', 'k6'})} in different ways. Set camera_model to "
            "OPENCV for a polynomial up to k4, to FULL_OPENCV for OpenCV's quotient, or to OPENCV_FISHEYE"
        )
    for model in choices:
        if not (lacking := used - set(parameter_names(model))):
            return checked_camera(model, size, values)
    raise ValueError(f"{choices[-1]} has no {', '.join(sorted(lacking))}")


def _spelt_out(keys: Json) -> Json:
    """The intrinsics, with those that a calibration matrix or `distortion_params` stands for."""
    found = {key: value for key, value in stated_intrinsics(keys).items() if value is not None}
    for key in _MATRIX_KEYS:
        if (matrix := _matrix(found.get(key))) is not None:
            matrix = matrix if matrix[:2, 2].any() else matrix.T  # ARKit's is stored by columns
            (fx, skew, cx), (lower, fy, cy), last = matrix[:3, :3].tolist()
            if lower or last != [0, 0, 1] or abs(skew * cy) > TOLERANCE * abs(fy):
                raise ValueError(f"its {key} is not a calibration matrix without skew")
            found = {"fl_x": fx, "fl_y": fy, "cx": cx, "cy": cy} | found
    if (listed := found.get("distortion_params")) is not None:
        if not isinstance(listed, list) or len(listed) != len(_DISTORTION):
            raise ValueError(f"distortion_params must list {', '.join(_DISTORTION)}")
        found |= dict(zip(_DISTORTION, listed, strict=True))
    return found


def _matrix(value: object) -> np.ndarray | None:
    try:
        matrix = np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        return None
    return matrix.reshape(3, 3) if matrix.size == 9 else matrix if matrix.shape == (4, 4) else None


def _focal_length(numbers: Mapping[str, float], axis: str, side: int) -> list[float]:
    """The focal length along an axis, if the keys give one."""
    if f"fl_{axis}" in numbers:
        return [numbers[f"fl_{axis}"]]
    for key, unit, limit in ((f"{axis}_fov", "degrees", 180), (f"camera_angle_{axis}", "radians", math.pi)):
        if key in numbers:
            if not 1e-9 < numbers[key] < limit:
                raise ValueError(f"a {key} of {numbers[key]:g} is no field of view in {unit}")
            return [side / (2 * math.tan(numbers[key] * (math.pi / limit) / 2))]
    return []


def _stated_model(keys: Json) -> str:
    def is_set(key: str) -> bool:
        return str(keys.get(key, False)).lower() not in ("false", "0", "0.0", "")

    if foreign := next(filter(is_set, _FOREIGN), None):
        raise ValueError(
            f"COLMAP has no camera model for instant-ngp's {foreign.partition('_')[0]} lens. "
            "Undistort the photos, or describe it as OPENCV_FISHEYE"
        )
    stated = str(keys.get("camera_model", "OPENCV")).strip().upper()
    if stated not in _MODELS:
        raise ValueError(f"its camera_model, {stated:.50}, is none of {', '.join(_MODELS)}")
    if stated == SPHERICAL or is_set("latlong"):
        return SPHERICAL
    return "OPENCV_FISHEYE" if is_set("is_fisheye") else stated


def intrinsics_keys(camera: Camera, like: Json | None = None) -> Json:
    """A camera's keys, with the optional ones of `like`. Raises ValueError if trainers would misread."""
    (width, height), stated = camera.size, _spelt_out(like := like or {})
    # Most trainers refuse or misread k4, so only a file that came with that term keeps it.
    has_k4 = number(stated.get("k4"), "k4", 0.0) and _stated_model(stated) != "FULL_OPENCV"
    values, error = brown.brown_values(camera, 4 if has_k4 else 3)
    if error > TOLERANCE or camera.model not in _MODELS:
        raise ValueError(f"no keys fit {camera.model}")
    required: tuple[str, ...]
    if camera.model == SPHERICAL:
        model, required = SPHERICAL, ("latlong",)
        values |= {"fx": width / 2, "fy": height, "cx": width / 2, "cy": height / 2}
    elif camera.model in _FISHEYE:
        model, required = "OPENCV_FISHEYE", ("k1", "k2", "k3", "k4", "is_fisheye")
    else:
        model, required = "OPENCV", ("k1", "k2", "p1", "p2")
    fx, fy, cx, cy = (values[name] for name in ("fx", "fy", "cx", "cy"))
    angles = {"x": 2 * math.atan(width / (2 * fx)), "y": 2 * math.atan(height / (2 * fy))}
    optional = {
        **{name: values[name] for name in _COEFFICIENTS},
        "distortion_params": [values[name] for name in _DISTORTION],
        "is_fisheye": camera.model in _FISHEYE,
        **({"latlong": True} if model == SPHERICAL else {}),  # instant-ngp asks only whether it is there
        **{f"camera_angle_{axis}": angle for axis, angle in angles.items()},
        **{f"{axis}_fov": math.degrees(angle) for axis, angle in angles.items()},
    }
    for key in _MATRIX_KEYS:
        if (old := _matrix(like.get(key))) is not None:
            matrix = np.eye(len(old))
            matrix[:2, :3] = [[fx, 0, cx], [0, fy, cy]]
            optional[key] = np.reshape(matrix if old[:2, 2].any() else matrix.T, np.shape(like[key])).tolist()
    wanted = {*required, *like, *(name for name in _COEFFICIENTS if values.get(name))}
    keys = {"camera_model": model, "w": width, "h": height, "fl_x": fx, "fl_y": fy, "cx": cx, "cy": cy}
    return keys | {key: value for key, value in optional.items() if key in wanted}
