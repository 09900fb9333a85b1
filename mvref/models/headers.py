"""Reading and writing weights files without torch, and choosing the one that an aligner takes.

A header has `version`, `model` and `settings`; and maybe `scenes`, `run` and, if exported, `checksum`.
"""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from mvref.errors import InputError, needs_torch
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import Arrays, digest
from mvref.options import Options

VERSION = 1
HEADER_KEY = "mvref"
UNRECORDED = "unrecorded"  # a key of `seen_scenes`: the weights may have seen other scenes too
_PURPOSES = {"matching": "keypoints", "learned": "keypoints", "surfaces": "cameras"}  # of `learned`'s models

StrPath = str | os.PathLike[str]


class Weights(NamedTuple):
    """The content of exported weights or of a checkpoint, in a known version and finite."""

    path: Path
    header: dict[str, Any]
    arrays: Arrays

    @classmethod
    def read(cls, path: StrPath) -> "Weights":
        return cls.checked(path, *read_unchecked(path))

    @classmethod
    def checked(cls, path: StrPath, header: Any, arrays: Arrays) -> "Weights":
        if not isinstance(header, dict) or not isinstance(version := header.get("version"), int):
            raise InputError(f"{path}: not a checkpoint or weights file written by mvref's training")
        if version > VERSION:
            raise InputError(f"{path}: its format is version {version}, newer than {VERSION}; upgrade mvref")
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError(f"{path}: some weights are not finite; the training run has diverged")
        return cls(Path(path), header, arrays)

    def require_model(self, name: str) -> None:
        if (found := self.header.get("model")) != name:
            raise InputError(f"{self.path}: these are weights of the model {found!r}, not {name!r}")

    @property
    def scenes(self) -> dict[str, list[str]]:
        """`Model.seen_scenes`. Weights that do not record them leave a mark in all that start from them."""
        scenes = self.header.get("scenes")
        if not isinstance(scenes, dict) or not all(isinstance(names, list) for names in scenes.values()):
            return {UNRECORDED: []}
        return {str(use): list(map(str, names)) for use, names in scenes.items()}


def write_exported(header: Mapping[str, Any], arrays: Arrays, path: StrPath) -> None:
    text = json.dumps({**header, "checksum": _checksum(header, arrays)})
    with atomic_output(path) as draft:
        draft.write_bytes(safetensors.numpy.save(arrays, {HEADER_KEY: text}))


def is_safetensors(path: StrPath) -> bool:
    """Whether the file opens as that format does, with an 8-byte length and a JSON object."""
    try:
        with Path(path).open("rb") as file:
            return file.read(9)[8:] == b"{"
    except OSError as error:
        raise InputError(f"{path}: cannot read the weights: {error.strerror}") from error


def read_unchecked(path: StrPath) -> tuple[Any, Arrays]:
    """Any header, and the arrays. Only a damaged file is refused, and only a checkpoint needs torch."""
    if not is_safetensors(path):
        with needs_torch("reading a checkpoint"):
            from mvref.models.checkpoint import read_checkpoint, weights_in
        return weights_in(read_checkpoint(path))
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            text, arrays = (file.metadata() or {}).get(HEADER_KEY, ""), safetensors.numpy.load_file(path)
    except Exception as error:  # a damaged file fails in as many ways as the reader has
        raise InputError(f"{path}: cannot read the weights: {brief(error)}") from error
    try:
        header = dict(json.loads(text))
        is_whole = header.pop("checksum", None) in (None, _checksum(header, arrays))
    except (ValueError, TypeError, RecursionError):
        return None, arrays
    if not is_whole and header.get("version") == VERSION:  # another version may have another checksum
        raise InputError(f"{path}: the file is damaged, since its checksum is wrong")
    return header, arrays


def shipped_weights(name: str) -> Path:
    return Path(__file__).parents[1] / "pretrained" / f"{name}.safetensors"


def read_chosen(name: str, options: Options) -> Weights:
    """The option `weights`, or else those shipped for the model `name`.

    The aligner `learned` has models for keypoints and for cameras. A file replaces only that of its purpose.
    """
    if options.weights:
        weights, purpose = Weights.read(options.weights), _PURPOSES.get(name)
        if not purpose or (given := _PURPOSES.get(str(weights.header.get("model")), purpose)) == purpose:
            return weights
        message = "%s: these weights are for %s, so %s get the shipped ones."
        logging.getLogger(__name__).warning(message, options.weights, given, purpose)
    elif not shipped_weights(name).is_file():
        raise InputError(f"the aligner {options.aligner} needs weights: give those that train.py wrote")
    return Weights.read(shipped_weights(name))


def brief(error: BaseException) -> str:
    return " ".join(str(error).split())[:300]


def _checksum(header: Mapping[str, Any], arrays: Arrays) -> str:
    return digest(json.loads(json.dumps(header)), arrays)  # the header as a reader will find it
