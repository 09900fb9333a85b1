"""Downloads that are checked, resume where they broke off, and are whole or absent."""

import os
import sys
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import pooch


def cache_folder() -> Path:
    """Where downloaded weights are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mvref" / "weights"


def download(url: str, path: Path, sha256: str | None, remains: Path) -> None:
    """Fetch `url` as `path`, or raise OSError. A broken download leaves `remains` for the next one.

    Only a download with a `sha256` resumes: nothing else could show that its parts are of one file.
    """

    def resume(url: str, name: str, _: object) -> None:
        (draft := Path(name)).unlink()  # pooch's is for its owner only, and caches are shared
        with suppress(FileNotFoundError):
            remains.replace(draft)  # by renaming, since jobs may do this at once
        try:
            while not _append_rest(url, draft, resumes=bool(sha256)):
                pass
        except BaseException:
            if sha256 and draft.stat().st_size:
                draft.replace(remains)
            raise

    try:
        pooch.retrieve(url, sha256, path.name, path.parent, downloader=resume)
    except ValueError as error:
        raise OSError(f"its SHA-256 is not {sha256}, so it was discarded") from error


def _append_rest(url: str, draft: Path, resumes: bool) -> bool:
    """Whether the file is now whole. A connection that broke before it got any further raises its error."""

    def begin(response: Any, **_: object) -> None:
        if response.status_code == HTTPStatus.OK:  # the server starts from the first byte
            file.truncate(file.seek(0))
            if response.headers.get("Content-Type", "").startswith("text/html"):
                raise OSError("the server sent a web page")

    with draft.open("ab" if resumes else "wb") as file:
        headers = {"Range": f"bytes={start}-"} if (start := file.seek(0, os.SEEK_END)) else {}
        fetch = pooch.HTTPDownloader(sys.stderr.isatty(), headers=headers, hooks={"response": begin})
        try:
            fetch(url, file, None)
        except OSError as error:
            if resumes and file.tell() > start:
                return False
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # which says that every byte is here
                raise
    return True
