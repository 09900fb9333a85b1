"""The one rule for outputs: mvref removes or replaces only a file that it wrote and that nobody has changed.

`record` tells which files those are. Only `put_in_place` clears the way for a new output.
"""

import hashlib
import itertools
import logging
import os
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path

from mvref.io.outputs.atomic import flush_output, move, swap_folder
from mvref.io.scene import name_some

RECORD = ".mvref"  # not named .json, as instant-ngp reads every such file
_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # that file browsers leave
_JOURNALS = ("-wal", "-journal")  # SQLite keeps changes to a database in these, beside it
_COMPANIONS = (*_JOURNALS, "-shm")

log = logging.getLogger(__name__)


def file_digest(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def is_unchanged(file: Path, digest: str | None) -> bool:
    """Whether `file` is what mvref wrote with this digest. It never writes links."""
    if not digest or file.is_symlink() or not file.is_file():
        return False
    journals = filter(os.path.isfile, _beside(file, _JOURNALS))
    return not any(journal.stat().st_size for journal in journals) and file_digest(file) == digest


def files_of(output: Path) -> list[Path]:
    """A file itself, or all under a folder but our own bookkeeping. A link counts as a file."""
    if output.is_symlink() or not output.is_dir():
        return [output] if os.path.lexists(output) else []
    return [file for entry in sorted(output.iterdir()) if _counts(entry.name) for file in files_of(entry)]


def _counts(name: str) -> bool:
    return name != RECORD and not name.startswith(f"{RECORD}-") and name not in _CLUTTER


def put_in_place(
    draft: Path, target: Path, is_ours: Callable[[Path], bool], outdated: Collection[Path] = ()
) -> None:
    """Move the file or folder `draft` to `target`. Files there for which `is_ours` holds are removed.

    Other files stay where they are. If they are in the way, or are among the `outdated`, they are
    kept under another name, with a warning.
    """
    flush_output(draft)
    present, new = files_of(target), {target / file.relative_to(draft) for file in files_of(draft)}
    ours = set(filter(is_ours, present))
    if draft.is_dir() and len(ours) == len(present) and _can_be_swapped(target, draft):
        swap_folder(draft, target)
        return
    folders = {folder for file in new for folder in file.parents}
    if in_the_way := [
        file
        for file in present
        if file not in ours
        and (file in folders or file in outdated or not new.isdisjoint((file, *file.parents)))
    ]:
        _keep(in_the_way, target)
    if draft.is_dir():
        for file in ours:
            file.unlink()
    else:
        # SQLite would apply the journal of an earlier database to the new one.
        for companion in filter(os.path.isfile, _beside(target, _COMPANIONS)):
            companion.unlink()
    _remove_emptied(target, {folder for file in present for folder in file.parents}, draft.is_dir())
    _merge(draft, target)


def _beside(file: Path, suffixes: Iterable[str]) -> list[Path]:
    return [Path(f"{file}{suffix}") for suffix in suffixes]


def _can_be_swapped(folder: Path, draft: Path) -> bool:
    """Not the folder that the user's shell is in."""
    in_use = any(path.resolve().is_relative_to(folder.resolve()) for path in (Path.cwd(), draft))
    return folder.is_dir() and not in_use


def _keep(files: list[Path], target: Path) -> None:
    """As `NAME.kept.EXT`, or in the folder `NAME.kept`, with a number if that is taken."""
    marks = itertools.chain([".kept"], (f".kept-{number}" for number in itertools.count(2)))
    names = (target.with_name(f"{target.stem}{mark}{target.suffix}") for mark in marks)
    kept = next(name for name in names if not os.path.lexists(name))
    for file in files:
        place = kept / file.relative_to(target)
        place.parent.mkdir(parents=True, exist_ok=True)
        for suffix in ("", *_COMPANIONS):
            if os.path.lexists(f"{file}{suffix}"):
                move(Path(f"{file}{suffix}"), Path(f"{place}{suffix}"))
    what = f"{files[0]} as" if files == [target] else f"{name_some(map(str, files), 2)} in"
    log.warning("Kept %s %s, since mvref cannot tell that it is its own and unchanged.", what, kept)


def _remove_emptied(target: Path, folders: set[Path], but_target: bool) -> None:
    for folder in sorted(folders - ({target} if but_target else set()), reverse=True):
        if folder.is_relative_to(target):
            with suppress(OSError):
                folder.rmdir()


def _merge(source: Path, target: Path) -> None:
    """A folder's record goes first, so that whatever has arrived is known as ours if we are killed."""
    if source.is_dir() and target.is_dir():
        for entry in sorted(source.iterdir(), key=lambda entry: entry.name != RECORD):
            _merge(entry, target / entry.name)
    else:
        move(source, target)
