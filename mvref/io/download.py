"""Downloads that are checked, resume where they broke off, and are whole or absent."""

import http.client
import sys
import urllib.error
import urllib.request
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.ownership import file_digest
from mvref.progress import Progress

TIMEOUT = 30.0  # seconds of silence before a connection is given up
_CHUNK = 1 << 20


def download(url: str, path: Path, sha256: str | None, remains: Path | None = None) -> None:
    """Raises OSError with the cause. Jobs may do this at once: each writes its own draft.

    What a broken download got is left as `remains`, by default `path.partial`, and the next one takes it
    over. Only a download with a `sha256` resumes: nothing else could show that its parts are of one file.
    """
    remains = remains or path.with_name(f"{path.name}.partial")
    print(f"Downloading {url} to {remains.parent}", file=sys.stderr)
    with atomic_output(path) as draft:
        if sha256 is not None:
            with suppress(FileNotFoundError):
                remains.replace(draft)
        try:
            _fetch(url, draft, resumes=sha256 is not None)
        except BaseException:
            if sha256 is not None and _size(draft):
                draft.replace(remains)
            raise
        if sha256 is not None and (found := file_digest(draft)) != sha256:
            raise OSError(f"its SHA-256 is {found}, not {sha256}, so it was discarded")


def _fetch(url: str, partial: Path, resumes: bool) -> None:
    while True:
        before = _size(partial)
        try:
            return _fetch_rest(url, partial)
        except (OSError, http.client.HTTPException) as error:
            if (
                not resumes or _size(partial) <= before
            ):  # otherwise this attempt got further, and so may the next
                raise OSError(str(error) or type(error).__name__) from error


def _fetch_rest(url: str, partial: Path) -> None:
    start = _size(partial)
    request = urllib.request.Request(url, headers={"Range": f"bytes={start}-"} if start else {})
    try:
        response = urllib.request.urlopen(request, timeout=TIMEOUT)
    except urllib.error.HTTPError as error:
        error.close()
        if start and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # every byte is here already
        raise
    with response:
        if response.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page")
        if response.status != HTTPStatus.PARTIAL_CONTENT:
            start = 0
        total = None if response.length is None else start + response.length
        bar = Progress("Downloading", total, shown=True, unit="B", done=start)
        with bar, partial.open("ab" if start else "wb") as file:
            while chunk := response.read1(_CHUNK):
                bar.update(file.write(chunk))
    size = _size(partial)
    if size == 0 or total not in (None, size):
        raise OSError(f"the download ended after {size:,} bytes")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
