"""Finding and reading other people's weights."""

import os
from pathlib import Path
from typing import Any

import safetensors.torch

from mvref.errors import InputError
from mvref.io.download import cache_folder, download
from mvref.io.outputs.cache import Cache, digest
from mvref.models.checkpoint import load_torch_file
from mvref.models.headers import is_safetensors
from mvref.models.sources import OFFICIAL, Source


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
    try:
        return dict(safetensors.torch.load_file(path)) if is_safetensors(path) else load_torch_file(path)
    except safetensors.SafetensorError as error:
        raise InputError(f"{path}: cannot read the weights: {error}") from error
