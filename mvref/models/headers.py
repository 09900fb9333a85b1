"""Weights files without torch: their header, their checksum, and which of them an aligner takes.

A header has `version`, `model` and `settings`. Since mvref 0.1 it has gained keys that are optional, and that
earlier readers pass over: `scenes`, `run` and, in exported weights, `checksum`.
"""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from mvref.errors import InputError, needs_torch
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import Arrays, digest
from mvref.options import Options

VERSION = 1
HEADER_KEY = "mvref"
_PURPOSES = {"matching": "keypoints", "learned": "keypoints", "surfaces": "cameras"}  # of `learned`'s models

StrPath = str | os.PathLike[str]


def write_exported(header: Mapping[str, Any], arrays: Arrays, path: StrPath) -> None:
    text = json.dumps({**header, "checksum": _checksum(header, arrays)})
    with atomic_output(path) as draft:
        draft.write_bytes(safetensors.numpy.save(arrays, {HEADER_KEY: text}))


def read_exported(path: StrPath) -> tuple[Any, Arrays] | None:
    """The header, unchecked, and the arrays of a safetensors file; None if it is another kind of file."""
    try:
        with Path(path).open("rb") as stream:
            if stream.read(9)[8:] != b"{":  # the format opens with an 8-byte length and a JSON object
                return None
        with safetensors.safe_open(path, framework="numpy") as file:
            text = (file.metadata() or {}).get(HEADER_KEY, "")
        arrays = safetensors.numpy.load_file(path)
    except Exception as error:  # a damaged file fails in as many ways as the reader has
        cause = getattr(error, "strerror", None) or brief(error)
        raise InputError(f"{path}: cannot read the weights: {cause}") from error
    try:
        header = dict(json.loads(text))
        is_whole = header.pop("checksum", None) in (None, _checksum(header, arrays))
    except (ValueError, TypeError, RecursionError):
        return None, arrays
    if not is_whole and header.get("version") == VERSION:  # `check_header` refuses the others
        raise InputError(f"{path}: the file is damaged, since its checksum is wrong")
    return header, arrays


def read_arrays(path: StrPath) -> tuple[dict[str, Any], Arrays]:
    """The checked header and the finite arrays of exported weights or, with torch, of a checkpoint."""
    if (content := read_exported(path)) is None:
        with needs_torch("reading a checkpoint"):
            from mvref.models.checkpoint import weights_in

        header, tensors = weights_in(path)
        content = header, {key: tensor.numpy() for key, tensor in tensors.items()}
    check_header(content[0], None, path)
    check_finite(content[1], path)
    return content


def check_header(header: Any, name: str | None, path: StrPath) -> None:
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise InputError(f"{path}: not a checkpoint or weights file written by mvref's training")
    if header["version"] > VERSION:
        raise InputError(
            f"{path}: its format is version {header['version']}, and this mvref reads up to {VERSION}; "
            "upgrade mvref"
        )
    if name is not None and header.get("model") != name:
        raise InputError(f"{path}: these are weights of the model {header.get('model')!r}, not {name!r}")


def check_finite(weights: Mapping[str, Any], path: StrPath) -> None:
    """For arrays, or tensors on the CPU."""
    if not all(np.isfinite(np.asarray(value)).all() for value in weights.values()):
        raise InputError(f"{path}: some weights are not finite; the training run has diverged")


def scenes_in(header: dict[str, Any]) -> dict[str, list[str]] | None:
    """`Model.seen_scenes`, if the header records them."""
    scenes = header.get("scenes")
    if not isinstance(scenes, dict) or not all(isinstance(names, list) for names in scenes.values()):
        return None
    return {str(use): list(map(str, names)) for use, names in scenes.items()}


def shipped_weights(name: str) -> Path:
    return Path(__file__).parents[1] / "pretrained" / f"{name}.safetensors"


def chosen_weights(name: str, options: Options) -> Path:
    """The option `weights`, or else those shipped for the model `name`.

    The aligner `learned` has models for keypoints and for cameras. A file replaces only that of its purpose.
    """
    if not options.weights:
        return shipped_weights(name)
    purpose = _PURPOSES.get(name)
    given = _PURPOSES.get(str(read_arrays(options.weights)[0].get("model")), purpose) if purpose else None
    if given == purpose:
        return Path(options.weights)
    message = "%s: these weights are for %s, so %s get the shipped ones."
    logging.getLogger(__name__).warning(message, options.weights, given, purpose)
    return shipped_weights(name)


def brief(error: BaseException) -> str:
    return " ".join(str(error).split())[:300]


def _checksum(header: Mapping[str, Any], arrays: Arrays) -> str:
    return digest(json.loads(json.dumps(header)), arrays)  # the header as a reader will find it
