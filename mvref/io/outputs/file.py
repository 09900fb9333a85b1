"""Single files that are written whole or not at all, and replaced only if they are ours."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import draft_of, unwritable
from mvref.io.outputs.destinations import protect, reserved
from mvref.io.outputs.record import is_ours, put_in_place, record_file

Keep = Callable[[Path], bool]


@contextmanager
def output_file(
    path: Path, overwrite: bool, inputs: Iterable[object] = (), keep: Keep | None = None
) -> Iterator[Path]:
    """Check that `path` may be written, and yield a draft that becomes it if the block writes one.

    `overwrite` replaces a file that mvref wrote and nobody has changed. Any other is refused, unless `keep`
    holds for it: then it is kept under another name. Earlier releases recorded no single files, so `keep`
    must hold for theirs.
    """
    check_file(path, overwrite, inputs, keep)
    with reserved(path), draft_of(path) as draft:
        yield draft
        if draft.exists():
            check_file(path, overwrite, keep=keep)  # the block may have taken hours
            ours = {path} if is_ours(path) else set()
            record_file(draft, path)
            put_in_place(draft, path, ours)


def report_file(path: Path, overwrite: bool, inputs: Iterable[object] = ()) -> AbstractContextManager[Path]:
    """`output_file` for an HTML page, which takes the place of nothing but a page."""
    return output_file(path, overwrite, inputs, keep=is_page)


def check_file(path: Path, overwrite: bool, inputs: Iterable[object] = (), keep: Keep | None = None) -> None:
    protect(path, inputs)
    if not os.path.lexists(path):
        return
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: the output must be a file, and this is a folder or a device")
        may_go = (keep is not None and keep(path)) or is_ours(path)
    except OSError as error:
        raise unwritable(path, error) from error
    if not may_go:
        raise InputError(
            f"{path}: the output exists already, and mvref did not write it or it has changed since. "
            "Not even --overwrite replaces that; choose another name."
        )
    if not overwrite:
        raise InputError(f"{path}: the output exists already; pass --overwrite to replace it")


def is_page(path: Path) -> bool:
    if path.suffix.lower() in (".html", ".htm"):
        return True
    with path.open("rb") as stream:
        return stream.read(15) == b"<!doctype html>"
