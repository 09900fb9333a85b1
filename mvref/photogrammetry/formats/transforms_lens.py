"""The keys with which `transforms.json` describes a lens. Pixels are COLMAP's, so nothing is shifted."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import parameter_names
from mvref.photogrammetry.formats.brown import (
    PERSPECTIVE_MODELS,
    TOLERANCE,
    BrownLens,
    lens_camera,
    lens_values,
)
from mvref.resolution import Size

_MATRIX_KEYS = ("K", "intrinsic_matrix", "intrinsics", "camera_matrix")
_FOCAL_KEYS = ("fl_x", "fl_y", "camera_angle_x", "camera_angle_y", "x_fov", "y_fov")
_DISTORTION = ("k1", "k2", "k3", "k4", "p1", "p2")  # in the order of nerfstudio's `distortion_params`
_COEFFICIENTS = (*_DISTORTION, "k5", "k6")
_NUMBER_KEYS = (*_FOCAL_KEYS, *_COEFFICIENTS, "cx", "cy", "w", "h")
_OTHER_KEYS = ("distortion_params", "camera_model", "is_fisheye", "latlong")
# instant-ngp's. Its `equirectangular` is an equal-area projection; the usual panorama is its `latlong`.
_FOREIGN_LENSES = ("equirectangular", "orthographic", *(f"ftheta_p{n}" for n in range(5)))

_FISHEYE = ("OPENCV_FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE", "SIMPLE_FISHEYE", "FISHEYE")
_SPHERICAL = "EQUIRECTANGULAR"
_MODELS = ("PERSPECTIVE", *PERSPECTIVE_MODELS, *_FISHEYE, _SPHERICAL)


def lens_entries(keys: Mapping[str, object]) -> dict[str, object]:
    """Those of a document's or a frame's keys that describe the lens."""
    return {
        key: value
        for key, value in keys.items()
        if key in (*_NUMBER_KEYS, *_OTHER_KEYS, *_FOREIGN_LENSES)
        or (key in _MATRIX_KEYS and _matrix(value) is not None)
    }


def read_lens(
    top: Mapping[str, object], frame: Mapping[str, object], photo_size: Callable[[], Size]
) -> Camera:
    """A frame's own keys come before the file's, and a focal length before an angle. Raises ValueError."""
    top, frame = _spelt_out(top), _spelt_out(frame)
    if frame.keys() & set(_FOCAL_KEYS):
        top = {key: value for key, value in top.items() if key not in _FOCAL_KEYS}
    keys = top | frame
    numbers = {key: _number(key, keys[key]) for key in _NUMBER_KEYS if key in keys}
    size = (round(numbers["w"]), round(numbers["h"])) if {"w", "h"} <= keys.keys() else photo_size()
    values = {"cx": size[0] / 2, "cy": size[1] / 2} | numbers | {"w": size[0], "h": size[1]}
    stated = _stated_model(keys)
    if stated == _SPHERICAL:
        return lens_camera(stated, size, values)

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
        k1, k2, k3, k4, p1, p2 = (values.get(name, 0.0) for name in _DISTORTION)
        focal, centre = (focals[0], focals[-1]), (values["cx"], values["cy"])
        return BrownLens(size, focal, centre, (k1, k2, k3, k4), (p1, p2)).camera()
    else:
        raise ValueError(
            f"programs read its {min(used & {'k4', 'k5', 'k6'})} in different ways. Set camera_model to "
            "OPENCV for a polynomial up to k4, to FULL_OPENCV for OpenCV's quotient, or to OPENCV_FISHEYE"
        )
    for model in choices:
        if not (lacking := used - set(parameter_names(model))):
            return lens_camera(model, size, values)
    raise ValueError(f"{choices[-1]} has no {', '.join(sorted(lacking))}")


def _spelt_out(keys: Mapping[str, object]) -> dict[str, object]:
    """The lens's keys, with those that a calibration matrix or `distortion_params` stands for."""
    found = {key: value for key, value in lens_entries(keys).items() if value is not None}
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


def _number(key: str, value: object) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{key} is {value!r:.50}, not a finite number")
    return number


def _focal_length(numbers: Mapping[str, float], axis: str, side: int) -> list[float]:
    """One or none."""
    if f"fl_{axis}" in numbers:
        return [numbers[f"fl_{axis}"]]
    for key, unit, half_turn in (
        (f"{axis}_fov", "degrees", 180),
        (f"camera_angle_{axis}", "radians", math.pi),
    ):
        if key in numbers:
            if not 1e-9 < numbers[key] < half_turn:
                raise ValueError(f"a {key} of {numbers[key]:g} is no field of view in {unit}")
            return [side / (2 * math.tan(numbers[key] * (math.pi / half_turn) / 2))]
    return []


def _stated_model(keys: Mapping[str, object]) -> str:
    def is_set(key: str) -> bool:
        return str(keys.get(key, False)).lower() not in ("false", "0", "0.0", "")

    if foreign := next(filter(is_set, _FOREIGN_LENSES), None):
        raise ValueError(
            f"COLMAP has no camera model for instant-ngp's {foreign.partition('_')[0]} lens. "
            "Undistort the photos, or describe it as OPENCV_FISHEYE"
        )
    stated = str(keys.get("camera_model", "OPENCV")).strip().upper()
    if stated not in _MODELS:
        raise ValueError(f"its camera_model, {stated:.50}, is none of {', '.join(_MODELS)}")
    if stated == _SPHERICAL or is_set("latlong"):
        return _SPHERICAL
    return "OPENCV_FISHEYE" if is_set("is_fisheye") else stated


def intrinsics_error(camera: Camera, like: Mapping[str, object]) -> float:
    """The most, in px, by which `lens_keys` is off. Infinite for a model that the format lacks."""
    if camera.model in PERSPECTIVE_MODELS:
        return BrownLens.nearest(camera, _radial_terms(like))[1]
    return 0.0 if camera.model in _MODELS else math.inf


def _radial_terms(like: Mapping[str, object]) -> int:
    """Most trainers refuse or misread k4, so only a file that came with that term keeps it."""
    keys = _spelt_out(like)
    return 4 if _number("k4", keys.get("k4", 0)) and _stated_model(keys) != "FULL_OPENCV" else 3


def lens_keys(camera: Camera, like: Mapping[str, object] | None = None) -> dict[str, object]:
    """The optional keys that `like` has are filled too, so that none is stale."""
    (width, height), values, like = camera.size, lens_values(camera), like or {}
    required: tuple[str, ...]
    if camera.model == _SPHERICAL:
        model, required = _SPHERICAL, ("latlong",)
        values |= {"fx": width / 2, "fy": height, "cx": width / 2, "cy": height / 2}
    elif camera.model in _FISHEYE:
        model, required = "OPENCV_FISHEYE", ("k1", "k2", "k3", "k4", "is_fisheye")
    else:
        model, required = "OPENCV", ("k1", "k2", "p1", "p2")
        radial = BrownLens.nearest(camera, _radial_terms(like))[0].radial
        values |= {f"k{n + 1}": radial[n] if n < len(radial) else 0.0 for n in range(6)}
    fx, fy, cx, cy = (values[name] for name in ("fx", "fy", "cx", "cy"))
    angles = {"x": 2 * math.atan(width / (2 * fx)), "y": 2 * math.atan(height / (2 * fy))}
    optional = {
        **{name: values.get(name, 0.0) for name in _COEFFICIENTS},
        "distortion_params": [values.get(name, 0.0) for name in _DISTORTION],
        "is_fisheye": camera.model in _FISHEYE,
        **({"latlong": True} if model == _SPHERICAL else {}),  # instant-ngp asks only whether it is there
        **{f"camera_angle_{axis}": angle for axis, angle in angles.items()},
        **{f"{axis}_fov": math.degrees(angle) for axis, angle in angles.items()},
    }
    for key in _MATRIX_KEYS:
        if (old := _matrix(like.get(key))) is not None:
            matrix = np.eye(len(old))
            matrix[:2, :3] = [[fx, 0, cx], [0, fy, cy]]
            optional[key] = (
                (matrix if old[:2, 2].any() else matrix.T).reshape(np.array(like[key]).shape).tolist()
            )
    wanted = {*required, *like, *(name for name in _COEFFICIENTS if values.get(name))}
    keys = {"camera_model": model, "w": width, "h": height, "fl_x": fx, "fl_y": fy, "cx": cx, "cy": cy}
    return keys | {key: value for key, value in optional.items() if key in wanted}
