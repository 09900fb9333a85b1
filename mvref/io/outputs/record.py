"""The one rule for outputs: mvref removes or replaces only a file that it wrote and that nobody has changed.

A record tells which files those are: `{"version": 1, "files": {relative path: SHA-256}}`. Every command's
outputs and every folder in a cache have one. A folder's is its hidden file `.mvref`. A single file's is in an
extended attribute, which moves with the file, or else in a hidden file beside it.
"""

import hashlib
import itertools
import json
import logging
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import atomic_output, draft_of, flush_output, move, swap_folder
from mvref.io.scene import name_some

RECORD = ".mvref"  # not named .json, as instant-ngp reads every such file
UNKNOWN = ""  # in place of a digest: mvref wrote a file of this name, which may have changed since
JOURNALS = ("-wal", "-journal")  # SQLite keeps changes to a database in these, beside it
COMPANIONS = (*JOURNALS, "-shm")
_VERSION = 1
_ATTRIBUTE = "user.mvref"
_SECOND = f"{RECORD}-draft/"  # before a name: the digest of the other file, where one replaces another
_NOT_CONTENT = re.compile(r"\.mvref(-.*)?|\.DS_Store|Thumbs\.db|desktop\.ini")  # ours, and file browsers'

log = logging.getLogger(__name__)


def file_digest(path: str | os.PathLike[str], prefix: bytes = b"") -> str:
    """The SHA-256 of `prefix` and then the file."""
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, lambda: hashlib.sha256(prefix)).hexdigest()


def files_of(output: Path) -> list[Path]:
    """A file itself, or all under a folder but our own bookkeeping. A link counts as a file."""
    if output.is_symlink() or not output.is_dir():
        return [output] if os.path.lexists(output) else []
    entries = [entry for entry in sorted(output.iterdir()) if not _NOT_CONTENT.fullmatch(entry.name)]
    return [file for entry in entries for file in files_of(entry)]


class Record:
    """The record of a folder. Names are relative to it, and stand for a file or for all under a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests = _parsed((folder / RECORD).read_bytes)

    def name(self, file: Path) -> str:
        try:
            return Path(os.path.relpath(file, self.folder)).as_posix()
        except ValueError:  # on another drive
            return str(file.absolute())

    def lists(self, file: Path) -> bool:
        """Whether mvref wrote a file of this name, whatever has happened to it since."""
        return self.name(file) in self.digests

    def is_ours(self, file: Path) -> bool:
        return bool(self._unchanged(file))

    def is_whole(self) -> bool:
        """Whether the folder has a record, and still has every file as that says."""
        files = [self.folder / name for name in self.digests if not name.startswith(_SECOND)]
        return bool(files) and all(map(self.is_ours, files))

    def check(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing any of `names` would replace the user's file, or one that was edited."""
        if foreign := [self.name(file) for file in self._files(names) if not self.is_ours(file)]:
            raise InputError(
                f"{self.folder}: the output has files that mvref did not write or that have changed since: "
                f"{name_some(foreign)}. They are never replaced; move them away, or choose another folder."
            )

    def adopt(self, names: Iterable[str]) -> None:
        """Record files as they are now: those written in place, or known to be ours from their content."""
        for file in self._files(names):
            self.digests[self.name(file)] = file_digest(file)
        self.save()

    @contextmanager
    def output(self, name: str, is_outdated: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
        """Yield a draft that takes the place of our files at `name`, if the block makes one.

        Other files are kept under another name if they are in the way, once were ours, or are outdated.
        """
        with draft_of(target := Path(os.path.normpath(self.folder / name))) as draft:
            yield draft
            if not draft.exists():
                return
            present = self._files([self.name(target)])
            ours = {file: digest for file in present if (digest := self._unchanged(file))}
            outdated = {file for file in present if self.lists(file) or is_outdated(file)}
            for file in present:
                self.digests.pop(self.name(file), None)
            self.digests |= {_SECOND + self.name(file): digest for file, digest in ours.items()}
            for file in files_of(draft):
                self.digests[self.name(target / file.relative_to(draft))] = file_digest(file)
            self.save()  # first, so that whenever we are killed, the old files and the new ones are known
            put_in_place(draft, target, ours, outdated)

    def save(self) -> None:
        with atomic_output(self.folder / RECORD) as draft:
            draft.write_bytes(_serialised(self.digests))

    def _files(self, names: Iterable[str]) -> list[Path]:
        """The files at `names`. The record is read again, as several parts of a run may each have it open."""
        self.digests = _parsed((self.folder / RECORD).read_bytes) or self.digests
        return [file for name in names for file in files_of(Path(os.path.normpath(self.folder / name)))]

    def _unchanged(self, file: Path) -> str | None:
        return _digest_among(file, [self.digests.get(mark + self.name(file)) for mark in ("", _SECOND)])


def record_file(draft: Path, path: Path) -> None:
    """Record a single file that is about to be moved to `path`."""
    record = _serialised({path.name: file_digest(draft)})
    if sys.platform == "linux":
        with suppress(OSError):
            return os.setxattr(draft, _ATTRIBUTE, record)
    with suppress(OSError):  # without a record, the file is only treated as the user's
        _record_beside(path).write_bytes(record)


def is_ours(path: Path) -> bool:
    """Whether a single file is as mvref wrote it. An empty one, as from `mktemp`, has nothing to lose."""
    digests = [*_parsed(_record_beside(path).read_bytes).values()]
    if sys.platform == "linux":
        digests += _parsed(lambda: os.getxattr(path, _ATTRIBUTE)).values()
    return bool(_digest_among(path, digests)) or (_is_plain_file(path) and not path.stat().st_size)


def put_in_place(draft: Path, target: Path, ours: Collection[Path], outdated: Collection[Path] = ()) -> None:
    """Move the file or folder `draft` to `target`, and remove the files there that are `ours`.

    Other files stay. Those that are in the way, or `outdated`, are kept under another name, with a warning.
    """
    flush_output(draft)
    present, new = files_of(target), {target / file.relative_to(draft) for file in files_of(draft)}
    theirs = [file for file in present if file not in ours]
    # The folder that the user's shell is in must stay the same folder.
    is_in_use = any(path.resolve().is_relative_to(target.resolve()) for path in (Path.cwd(), draft))
    if draft.is_dir() and target.is_dir() and not theirs and not is_in_use:
        return swap_folder(draft, target)
    taken = {*outdated, *new, *(folder for file in new for folder in file.parents)}
    if in_the_way := [file for file in theirs if file in taken or not new.isdisjoint(file.parents)]:
        _keep(in_the_way, target)
    # SQLite would apply the journal of an earlier database to the new one.
    for file in ours if draft.is_dir() else _beside(target, COMPANIONS):
        file.unlink()
    for folder in sorted({folder for file in present for folder in file.parents}, reverse=True):
        if folder.is_relative_to(target) and not (folder == target and draft.is_dir()):
            with suppress(OSError):  # it is not empty
                folder.rmdir()
    _merge(draft, target)


def _keep(files: list[Path], target: Path) -> None:
    """Rename to `NAME.kept.EXT`, or move into the folder `NAME.kept`, with a number if that is taken."""
    marks = itertools.chain([".kept"], (f".kept-{number}" for number in itertools.count(2)))
    names = (target.with_name(f"{target.stem}{mark}{target.suffix}") for mark in marks)
    kept = next(name for name in names if not os.path.lexists(name))
    for file in files:
        (place := kept / file.relative_to(target)).parent.mkdir(parents=True, exist_ok=True)
        for part in _beside(file, ("", *COMPANIONS)):
            move(part, Path(f"{place}{part.name.removeprefix(file.name)}"))
    what = f"{target} as" if files == [target] else f"{name_some(map(str, files), 2)} in"
    log.warning("Kept %s %s, since it may not be as mvref wrote it.", what, kept)


def _merge(source: Path, target: Path) -> None:
    """Move a folder's record first, so that whatever has arrived is known as ours if we are killed."""
    if not (source.is_dir() and target.is_dir()):
        return move(source, target)
    for entry in sorted(source.iterdir(), key=lambda entry: entry.name != RECORD):
        _merge(entry, target / entry.name)


def _digest_among(file: Path, digests: Collection[str | None]) -> str | None:
    """The digest of `file`, if it is one of `digests` and no journal holds a change to it."""
    if not any(digests) or not _is_plain_file(file) or any(j.stat().st_size for j in _beside(file, JOURNALS)):
        return None
    return digest if (digest := file_digest(file)) in digests else None


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()  # mvref never writes links


def _beside(file: Path, suffixes: Iterable[str]) -> list[Path]:
    return [path for suffix in suffixes if os.path.lexists(path := Path(f"{file}{suffix}"))]


def _record_beside(path: Path) -> Path:
    return path.with_name(f"{RECORD}-of-{path.name}.sha256")


def _serialised(digests: Mapping[str, str]) -> bytes:
    return json.dumps({"version": _VERSION, "files": digests}, indent=1).encode()


def _parsed(read: Callable[[], bytes]) -> dict[str, str]:
    """A record's digests. One that is absent, damaged or from a newer mvref vouches for nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        if (content := json.loads(read()))["version"] == _VERSION:
            return dict(content["files"])
    return {}
