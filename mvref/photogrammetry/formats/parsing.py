"""From the text of camera files to checked numbers and rigid poses, and back.

A parser raises ValueError with the cause, and `refusing` adds the place.
"""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model_records import number_fault
from mvref.io.text import read_text

Json = dict[str, Any]
Content = TypeVar("Content")

OPENGL_AXES = np.array([1, -1, -1])  # x right, y up and z backward, as multiples of COLMAP's
_ROTATION_TOLERANCE = 5e-3  # allows for three decimals
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|//[^\n]*+|/\*.*?(?:\*/|\Z)', re.DOTALL)


@contextmanager
def refusing(place: object) -> Iterator[None]:
    """Turn the ValueError of a parser into the refusal of `place`."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{place}: {error}") from error


def holds(file: Path, pattern: str, length: int = 1 << 16) -> bool:
    """Whether a file's first bytes match, also in UTF-16."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return re.search(pattern.encode(), stream.read(length).replace(b"\0", b"")) is not None


def read_json(path: Path) -> Any:
    """The content of a JSON file. It may have comments, as instant-ngp allows."""
    text = read_text(path)
    if "//" in text or "/*" in text:
        text = _STRING_OR_COMMENT.sub(lambda found: found[1] or "", text)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: cut short, or not JSON: {error}") from error


def parse_versioned(text: str, where: object, version: int, parse: Callable[[Json], Content]) -> Content:
    """What `parse` makes of one of mvref's JSON files. One that it fails on is refused as damaged."""
    try:
        if (content := json.loads(text))["version"] == version:
            return parse(content)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{where}: it is damaged ({error!r:.100}); remove the file") from error
    raise InputError(f"{where}: it has version {content['version']!r}; update mvref to read it")


def companion(model: Path, is_folder: bool, name: str) -> Path:
    """The place of what goes with a model: in its folder, or beside its one file."""
    return model / name if is_folder else model.with_name(f"{model.stem}_{name}")


def numbers(value: object, what: str, *shape: int) -> np.ndarray:
    """An array of that shape, filled by rows from a number, a list of them, or text."""
    if value is None:
        raise ValueError(f"it has no {what}")
    words = value.split() if isinstance(value, str) else value if isinstance(value, list) else [value]
    try:
        found = np.array([float(str(word)) for word in words]).reshape(shape)
    except ValueError:
        expected = f"{math.prod(shape)} numbers" if shape else "a number"
        raise ValueError(f"its {what} is {value!r:.60}, not {expected}") from None
    return finite(found, what)


def number(value: object, what: str, default: float | None = None) -> float:
    return default if value is None and default is not None else float(numbers(value, what))


def finite(values: np.ndarray, what: str) -> np.ndarray:
    """The values, unless one is absurd."""
    if fault := number_fault(values):
        raise ValueError(f"its {what} holds {fault}")
    return values


def spelt(*values: Any) -> list[str]:
    """Numbers, or arrays by rows, as text that reads back exactly."""
    return [repr(float(value) + 0.0) for value in np.ravel(values)]


def cam_from_world(axes: np.ndarray, centre: np.ndarray, what: str) -> np.ndarray:
    """A rigid pose (3, 4), from the camera's rounded axes in the world, as columns, and its centre."""
    left, scales, right = np.linalg.svd(axes)
    if abs((stretch := scales[np.abs(scales - 1).argmax()]) - 1) > _ROTATION_TOLERANCE:
        raise ValueError(f"its {what} is no rotation: it scales lengths by {stretch:.4g}")
    if np.linalg.det(rotation := (left @ right).T) < 0:
        raise ValueError(f"its {what} is no rotation: it mirrors, as when only one axis is negated")
    return np.column_stack([rotation, -rotation @ centre])


def from_camera_to_world(matrix: np.ndarray, what: str, axes: np.ndarray | int = 1) -> np.ndarray:
    """A rigid pose (3, 4), from a 3 x 4 or 4 x 4 matrix that takes the camera to the world."""
    if np.abs(finite(matrix, what)[3:] - (0, 0, 0, 1)).max(initial=0) > _ROTATION_TOLERANCE:
        raise ValueError(f"the last row of its {what} is not 0, 0, 0, 1; is it transposed?")
    return cam_from_world(matrix[:3, :3] * axes, matrix[:3, 3], what)


def camera_to_world(camera: PosedCamera, axes: np.ndarray | int = 1) -> np.ndarray:
    """The 4 x 4 matrix that `from_camera_to_world` takes."""
    return np.vstack([np.column_stack([camera.rotation.T * axes, camera.centre]), [0, 0, 0, 1]])


def has_moved(old: PosedCamera, new: PosedCamera) -> bool:
    """Whether the poses differ by more than rounding. One that has not moved is written as it was spelt."""
    scale = max(1, np.abs(old.cam_from_world).max())
    return not np.allclose(old.cam_from_world, new.cam_from_world, rtol=0, atol=1e-13 * scale)
