"""Known intrinsics: COLMAP's cameras.txt, OpenCV's YAML or XML, or a transforms.json."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import yaml
from defusedxml import ElementTree

from mvref.errors import InputError
from mvref.geometry.camera_models import PERSPECTIVE_FAMILY, extended, is_fisheye
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import look_for_model
from mvref.io.colmap.model_text import read_cameras
from mvref.io.text import read_text
from mvref.photogrammetry.capture.masks import same_shape
from mvref.photogrammetry.formats.brown import checked_camera
from mvref.photogrammetry.formats.names import folded, path_tails
from mvref.photogrammetry.formats.transforms_intrinsics import read_intrinsics
from mvref.resolution import Size

# OpenCV fixes no keys. These are the usual ones, in lower case and without underscores.
_MATRIX_KEYS = ("cameramatrix", "k", "m", "mtx", "intrinsicmatrix", "intrinsics")
_DISTORTION_KEYS = ("distortioncoefficients", "distcoeffs", "distcoeff", "distortion", "dist", "d")
_SIZE_KEYS = (("imagewidth", "imageheight"), ("width", "height"), ("imagesize",), ("resolution",), ("dim",))
_ORDER = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_PERSPECTIVE_NAMES = ("", "0", "FALSE", "PLUMB_BOB", "RATIONAL_POLYNOMIAL", "RADTAN")
_OFF_CENTRE = 0.08  # of an edge; a principal point that is further off shows that the size is another
_LARGEST_YAML = 1_000_000  # characters; its parser is slow


def calibrated_cameras(path: Path, sizes: Mapping[str, Size], model: str | None = None) -> dict[str, Camera]:
    """Each photo's camera, at its size. `model` settles whether OpenCV's four coefficients are a fisheye's.

    Among several cameras, a photo takes the one that is listed for its name, or else the only one of its
    shape, or else the one in the place that its folder has among the sorted folders.
    """
    folders = sorted({PurePosixPath(name).parent for name in sizes})
    cameras, by_stem = {}, dict[str, list[Camera]]()
    try:
        listed, named = _read(path, next(iter(sizes.values())), model)
        for name, camera in named.items():
            for tail in set(path_tails(name)):
                by_stem.setdefault(_stem(tail), []).append(camera)
        for name, size in sizes.items():
            options = by_stem.get(_stem(folded(name)), listed)
            fitting = [camera for camera in options if camera.size == size]
            fitting = fitting or [camera for camera in options if same_shape(camera.size, size)]
            if not fitting:
                shapes = "{} x {}, but {} is {} x {}".format(*options[0].size, name, *size)
                raise ValueError(f"it is for photos of {shapes}, which is another shape")
            if len(fitting) == len(folders):
                fitting = [fitting[folders.index(PurePosixPath(name).parent)]]
            if len(set(fitting)) > 1:
                raise ValueError(f"{len(fitting)} of its cameras could be that of {name}; keep only one")
            cameras[name] = fitting[0].resized(size)
    except InputError:
        raise
    except (ValueError, OverflowError, SyntaxError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"{path}: cannot use this calibration: {str(error)[:300]}") from error
    return cameras


def _stem(name: str) -> str:
    return re.sub(r"\.[A-Za-z]\w{2,3}$", "", name)


def _read(path: Path, size: Size, model: str | None) -> tuple[list[Camera], dict[str, Camera]]:
    """The file's cameras, and those that it gives to photos by name. `size` serves if it states none."""
    text = re.sub(r"[^\S\n]", " ", "\n".join(read_text(path).strip().splitlines()))  # YAML takes only spaces
    if text.startswith("<"):
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))
        keys = {node.tag: node.findtext("data", node.text or "") for node in root}
    elif text.startswith("{"):
        keys = json.loads(text)
    elif re.search(r"^[^#\n]*:", text, re.MULTILINE):
        if len(text) > _LARGEST_YAML:
            raise ValueError(f"it is longer than {_LARGEST_YAML:,} characters")
        # OpenCV's first line is not YAML, and the base loader takes its tags for plain mappings.
        keys = yaml.load(re.sub(r"^%YAML.*", "", text, flags=re.MULTILINE), yaml.BaseLoader)
    else:
        if not (cameras := read_cameras(path)):
            raise ValueError("it lists no camera")
        files = look_for_model(path.parent) if len(cameras) > 1 and path.name == "cameras.txt" else None
        images = files.records().images if files else []
        named = {image.name: cameras[image.camera_id] for image in images if image.camera_id in cameras}
        return [cameras[number] for number in sorted(cameras)], named

    if not isinstance(keys, dict):
        raise ValueError("it has no camera matrix")
    plain = {key.lower().replace("_", ""): value for key, value in keys.items()}
    if not text.startswith("{") or ("frames" not in keys and plain.keys() & set(_DISTORTION_KEYS)):
        return [_opencv_camera(plain, size, model)], {}
    frames = keys.get("frames") or [{}]
    if not isinstance(frames, list) or not all(isinstance(frame, dict) for frame in frames):
        raise ValueError("its frames are not a list of objects")
    named = {str(frame.get("file_path", "")): read_intrinsics(keys, frame, lambda: size) for frame in frames}
    if not {"w", "h"} <= keys.keys() | frames[0].keys():
        _check_centre(next(iter(named.values())))
    return list(dict.fromkeys(named.values())), named


def _opencv_camera(keys: Mapping[str, Any], photo: Size, model: str | None) -> Camera:
    matrix = next((_numbers([keys[key]]) for key in _MATRIX_KEYS if key in keys), [])
    if len(matrix) != 9 or matrix[3] or matrix[6:] != [0, 0, 1] or abs(matrix[1]) > 1e-4 * matrix[0]:
        raise ValueError("it has no camera_matrix of 3 x 3 numbers without skew")
    if not (terms := next((_numbers([keys[key]]) for key in _DISTORTION_KEYS if key in keys), [])):
        raise ValueError("it lists no distortion_coefficients; five zeros stand for none")
    stated = str(keys.get("distortionmodel", keys.get("fisheyemodel", model or ""))).strip().upper()
    if len(terms) == 4 and any(terms) and not stated:
        raise ValueError("four coefficients are ambiguous; add --camera-model OPENCV_FISHEYE or OPENCV")
    fisheye = stated in ("1", "TRUE", "EQUIDISTANT") or is_fisheye(stated)
    if stated not in (*_PERSPECTIVE_NAMES, *PERSPECTIVE_FAMILY, "FULL_OPENCV") and not fisheye:
        raise ValueError(f"COLMAP has no camera model for its {stated} distortion")
    order = ("k1", "k2", "k3", "k4") if fisheye else _ORDER
    if len(terms) not in (4, 5, 8, 12, 14) or any(terms[len(order) :]):
        raise ValueError(f"COLMAP has no such camera model with {len(terms)} coefficients of distortion")
    edges = next((_numbers(keys[k] for k in pair) for pair in _SIZE_KEYS if keys.keys() >= set(pair)), photo)
    if len(edges) != 2:
        raise ValueError("its image size is not two numbers")
    values = Camera.from_matrix(np.reshape(matrix, (3, 3)), photo).values
    values |= dict(zip(order, terms, strict=False))
    kind = "FULL_OPENCV" if any(terms[4:]) else extended("PINHOLE", ["radial"] * any(terms))
    camera = checked_camera("OPENCV_FISHEYE" if fisheye else kind, (round(edges[0]), round(edges[1])), values)
    if edges is photo:
        _check_centre(camera)
    return camera


def _numbers(values: Iterable[Any]) -> list[float]:
    """The numbers in texts, lists, lists of rows and OpenCV's matrices."""
    words = [value.get("data") if isinstance(value, dict) else value for value in values]
    for _ in range(2):
        words = [inner for word in words[:99] for inner in (word if isinstance(word, list) else [word])]
    if not all(isinstance(word, str | float | int) for word in words):
        raise ValueError("a matrix must hold numbers")
    return [float(part) for word in words for part in str(word).split()]


def _check_centre(camera: Camera) -> None:
    if np.abs(camera.matrix[:2, 2] / camera.size - 0.5).max() > _OFF_CENTRE:
        raise ValueError("it states no image size, and its principal point is far from the photos' centre")
