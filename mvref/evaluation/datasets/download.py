"""Fetching HPatches (Balntas et al., CVPR 2017) from its authors' dataset on the Hugging Face hub."""

import os
import zipfile
import zlib
from pathlib import Path

from mvref.errors import InputError
from mvref.evaluation.datasets.sequences import RELEASE, find_sequences
from mvref.io.download import download
from mvref.io.outputs.atomic import draft_of, locked, publish, remove_leftovers

HUB = "https://huggingface.co"  # the hub's own variable HF_ENDPOINT names a mirror
ARCHIVE = f"datasets/vbalnt/hpatches/resolve/594f211e80b75081ad84a396c93960c8653235f8/{RELEASE}.zip"
SHA256 = "99cf7e1ca167896eb4ca2fe3d903beff6566243a3c0c8e07a13a2596648ad670"


def download_hpatches(root: Path) -> None:
    """Unless `root` has sequences. Where there are locks, one job of a sweep downloads for all."""
    if find_sequences(root):
        return
    archive = root / f"{RELEASE}.zip"
    with locked(archive):
        if find_sequences(root):
            return
        remove_leftovers(root)
        with draft_of(root / RELEASE) as draft:
            if not archive.exists():
                archive = _download(draft.with_name(archive.name), archive)
            _unpack(archive, draft)
            publish(draft, root / RELEASE, lambda: bool(find_sequences(root)))


def _download(draft: Path, archive: Path) -> Path:
    url = f"{os.environ.get('HF_ENDPOINT', HUB).rstrip('/')}/{ARCHIVE}"
    try:
        download(url, draft, SHA256, archive.with_name(f"{archive.name}.partial"))
    except OSError as error:
        raise InputError(
            f"could not download HPatches from {url} ({error}). The same command resumes; "
            f"or get the file and save it as {archive}"
        ) from error
    return draft


def _unpack(archive: Path, draft: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as zipped:
            # The archive's top folder has the draft's name.
            has_top_folder = any(name.startswith(f"{RELEASE}/") for name in zipped.namelist())
            zipped.extractall(draft.parent if has_top_folder else draft)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{archive} is damaged ({error}); delete it, and it is downloaded again") from error
