"""Checking the arrays that Python callers bring."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

from mvref.errors import InputError
from mvref.graph import Pair
from mvref.io import limits
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.scene import MatchedKeypoints, checked_indices


def read_arrays(images: Any, keypoints: Any, matches: Any, scores: Any) -> tuple[ImageSet, MatchedKeypoints]:
    """Check the arguments of `refine`. Names may be anything that prints distinctly, and become strings."""
    points = {name: as_points(xy, f"keypoints of {name}") for name, xy in _named(keypoints, "keypoints")}
    limits.check_limit(sum(map(len, points.values())), limits.MAX_TOTAL_KEYPOINTS, "in all", "keypoints")
    rows = {pair: _as_matches(value, pair, points) for pair, value in _named(matches, "matches", True)}
    limits.check_limit(sum(map(len, rows.values())), limits.MAX_MATCHES, "in all", "matches")
    given = () if scores is None else _named(scores, "scores", True)
    weights = {pair: _as_scores(value, pair, rows) for pair, value in given if value is not None}
    sources = {name: as_image(value, f"image {name}") for name, value in _named(images, "images")}
    return ImageSet(sources), MatchedKeypoints(points, rows, weights)


def as_image(value: Any, what: str) -> StrPath | np.ndarray:
    if isinstance(value, str | bytes | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Image.Image) and value.mode not in ("L", "F") and not value.mode.startswith("I"):
        value = value.convert("RGB")
    pixels = _as_numbers(value, what, kinds="biuf")
    if not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] <= 4)) or not pixels.size:
        raise InputError(f"{what}: expected a path, or an array of H x W or H x W x 3, not {pixels.shape}")
    limits.check_limit(pixels.shape[0] * pixels.shape[1], limits.MAX_PIXELS, "pixels", what)
    return pixels


def as_points(value: Any, what: str) -> np.ndarray:
    """A new (N, 2) array: float32 from float16 or float32, and float64 from anything else."""
    points = _two_columns(value, limits.MAX_KEYPOINTS, what)
    narrow = points.dtype.kind == "f" and points.dtype.itemsize <= 4
    return np.array(points, np.float32 if narrow else np.float64, order="C")


def _as_matches(value: Any, pair: Pair, keypoints: dict[str, np.ndarray]) -> np.ndarray:
    what = f"matches of {pair[0]} and {pair[1]}"
    for name in pair:
        if name not in keypoints:
            raise InputError(f"{what}: no keypoints were given for {name}")
    rows = _two_columns(value, limits.MAX_PAIR_MATCHES, what)
    if rows.dtype.kind == "f" and not (np.isfinite(rows) & (rows == np.floor(rows))).all():
        raise InputError(f"{what}: expected indices, but not every value is a whole number")
    return checked_indices(rows, pair, keypoints, what)


def _as_scores(value: Any, pair: Pair, matches: dict[Pair, np.ndarray]) -> np.ndarray:
    what = f"scores of {pair[0]} and {pair[1]}"
    if pair not in matches:
        raise InputError(f"{what}: no matches were given for this pair, in this order")
    scores = _as_numbers(value, what, kinds="biuf")
    if scores.shape != (len(matches[pair]),):
        raise InputError(f"{what}: expected shape ({len(matches[pair])},), not {scores.shape}")
    return scores.astype(np.float64 if scores.dtype.itemsize > 4 else np.float32)


def _as_numbers(value: Any, what: str, kinds: str = "iuf") -> np.ndarray:
    try:
        if hasattr(value, "detach"):  # a torch tensor, on any device
            value = value.detach().cpu()
            value = (value.float() if "bfloat" in str(value.dtype) else value).numpy()
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what}: not an array of numbers ({error})") from error
    if array.dtype.kind not in kinds:
        raise InputError(f"{what}: expected numbers, not {type(value).__name__} with dtype {array.dtype}")
    return array


def _two_columns(value: Any, limit: int, what: str) -> np.ndarray:
    if (array := _as_numbers(value, what)).shape[1:] != (2,) and array.shape not in ((0,), (0, 0)):
        raise InputError(f"{what}: expected shape (N, 2), not {array.shape}")
    limits.check_limit(len(array), limit, "rows", what)
    return array.reshape(-1, 2)


def _named(mapping: Any, what: str, by_pairs: bool = False) -> list[tuple[Any, Any]]:
    """The items of a dict by names, or by pairs of names, with the names as text."""
    if not isinstance(mapping, Mapping):
        keys = "(name0, name1)" if by_pairs else "image names"
        raise InputError(f"{what}: expected a dict with {keys} as keys, not {type(mapping).__name__}")
    for key in mapping if by_pairs else ():
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"{what}: the key {key!r} is not a pair (name0, name1)")
    items = [(tuple(map(str, key)) if by_pairs else str(key), value) for key, value in mapping.items()]
    if len(dict(items)) < len(items):
        raise InputError(f"{what}: two keys are the same when written as text")
    return items
