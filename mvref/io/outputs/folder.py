"""Folders that are written whole or not at all, and replaced only if all that they hold is ours."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import draft_of, unwritable
from mvref.io.outputs.destinations import reserved
from mvref.io.outputs.record import Record, files_of, put_in_place
from mvref.io.scene import name_some


@contextmanager
def output_folder(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Check that `path` may be written, and yield an empty folder that becomes it if the block succeeds."""
    folder = Path(os.path.realpath(path))
    for needed in inputs:
        places = (Path(os.path.realpath(needed)), Path(os.path.realpath(needed.parent)) / needed.name)
        if any(place.is_relative_to(folder) for place in places):
            raise InputError(f"{path}: it holds {needed}, an input that mvref never replaces; choose another")
    check_replaceable(path, overwrite)
    # A mounted volume takes no files by renaming from outside, and its parent may be read-only.
    inside = folder.is_dir() and (os.path.ismount(folder) or not os.access(folder.parent, os.W_OK))
    with (
        reserved(folder, lock_in=folder if inside else None),
        draft_of(folder / "new" if inside else folder) as draft,
    ):
        draft.mkdir()
        yield draft
        Record(draft).adopt(["."])
        check_replaceable(path, overwrite)  # the block may have taken hours
        put_in_place(draft, folder, set(files_of(folder)))


def check_replaceable(path: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless `overwrite` is given and all of it is ours."""
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: the output must be a folder, and this is a file")
        record = Record(path.resolve())
        present = files_of(record.folder)
        foreign = [record.name(file) for file in present if not record.lists(file)]
        if overwrite and not foreign:
            foreign = [record.name(file) for file in present if not record.is_ours(file)]
    except OSError as error:
        raise unwritable(path, error) from error
    if foreign:
        raise InputError(
            f"{path}: the output exists already, with files that mvref did not write or that have changed "
            f"since: {name_some(foreign)}. Not even --overwrite replaces those; choose a new folder."
        )
    if present and not overwrite:
        raise InputError(f"{path}: the output exists already; pass --overwrite to replace it")
