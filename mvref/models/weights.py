"""Finding other people's weights, and reading weight files without running anything in them."""

import argparse
import os
import pickle
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from mvref.errors import InputError
from mvref.io.download import download
from mvref.io.outputs.cache import Cache, digest
from mvref.io.outputs.cache import file_digest as file_hash
from mvref.models.headers import is_safetensors
from mvref.models.sources import OFFICIAL, Source

__all__ = ["cache_folder", "fetch", "file_hash", "load_tensors"]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mvref" / "weights"


def fetch(file_name: str, url: str) -> Path:
    """The file in the folder `MVREF_WEIGHTS` or in `cache_folder()`, or else its download from `url`.

    A download is checked against its official hash and made again if damaged. A supplied file is not.
    """
    folder = os.environ.get("MVREF_WEIGHTS")
    supplied = Path(folder).expanduser() / file_name if folder else None
    for file in (supplied, cache_folder() / file_name):
        if file and file.is_file():
            return file
    source = next((source for source in OFFICIAL.values() if source.url == url), Source(url))
    try:
        makers = {digest(url, source.sha256): lambda entry: _download(source, entry / file_name)}
        return Cache(cache_folder()).fill("downloads", makers, 1, file_name)[0] / file_name
    except OSError as error:
        place = supplied or f"{file_name} in a folder named by the environment variable MVREF_WEIGHTS"
        raise InputError(
            f"could not download {file_name} from {url} ({error}). Get it and save it as {place}"
        ) from error


def _download(source: Source, path: Path) -> None:
    remains = cache_folder() / f"{path.name}.partial"
    try:
        download(source.url, path, source.sha256, remains)
    except OSError:
        if source.fallback is None:
            raise
        download(source.fallback, path, source.sha256, remains)


def load_tensors(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The dictionary in a safetensors or torch file, nested as it was saved, on the CPU."""
    is_plain = is_safetensors(path)
    try:
        if is_plain:
            return dict(safetensors.torch.load_file(path))
        with torch.serialization.safe_globals(_array_globals()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path}: not a weights file, or it holds more than arrays and plain containers; "
            "nothing in it was run"
        ) from error
    except Exception as error:  # a damaged file fails in as many ways as the readers have
        cause = error.strerror if isinstance(error, OSError) else str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot read the weights: {cause or 'the file is cut short'}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a dictionary of tensors, found a {type(content).__name__}")
    return content


def _array_globals() -> list[Any]:
    """What the pickles of numeric arrays and scalars name, in NumPy 1 and 2, and of a script's arguments."""
    builders = {"_reconstruct": np.empty(0).__reduce__()[0], "scalar": np.float64(0).__reduce__()[0]}
    modules = "numpy.core.multiarray", "numpy._core.multiarray"
    named = [(builder, f"{module}.{name}") for name, builder in builders.items() for module in modules]
    dtypes = {type(np.dtype(code)) for code in "?bhilqBHILQefd"}
    return [*named, *dtypes, argparse.Namespace, np.ndarray, np.dtype]
