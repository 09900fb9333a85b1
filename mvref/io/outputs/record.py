"""The record of which files mvref wrote: `{"version": 1, "files": {relative path: SHA-256}}`.

Every command's outputs and every folder in a cache have one. A folder's is its hidden file `.mvref`. A single
file's is in an extended attribute, which moves with the file, or else in a hidden file beside it.
"""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import atomic_output, draft_of
from mvref.io.outputs.ownership import RECORD, file_digest, files_of, is_unchanged, put_in_place
from mvref.io.scene import name_some

UNKNOWN = ""  # in place of a digest: mvref wrote a file of this name, which may have changed since
_VERSION = 1
_ATTRIBUTE = "user.mvref"
_ARRIVING = f"{RECORD}-draft/"  # before the name of a file that is about to replace the one of that name


class Record:
    """The record of a folder. Names are relative to it, and stand for a file or for all under a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str] = {}
        self._stored: dict[str, str] = {}
        self._reload()

    def name(self, file: Path) -> str:
        try:
            return Path(os.path.relpath(file, self.folder)).as_posix()
        except ValueError:  # on another drive
            return str(file.absolute())

    def lists(self, file: Path) -> bool:
        """Whether mvref wrote a file of this name, whatever has happened to it since."""
        return not self.digests.keys().isdisjoint(self._keys(file))

    def is_ours(self, file: Path) -> bool:
        return any(is_unchanged(file, self.digests.get(key)) for key in self._keys(file))

    def is_whole(self) -> bool:
        """Whether the folder has a record, and still has every file as that says."""
        files = self.digests.items()
        return bool(files) and all(is_unchanged(self.folder / name, digest) for name, digest in files)

    def check(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing any of `names` would replace the user's file, or one that was edited."""
        self._reload()
        files = (file for name in names for file in files_of(self.folder / name))
        if foreign := [self.name(file) for file in files if not self.is_ours(file)]:
            raise InputError(
                f"{self.folder}: the output has files that mvref did not write or that have changed since: "
                f"{name_some(foreign)}. They are never replaced; move them away, or choose another folder."
            )

    def adopt(self, names: Iterable[str]) -> None:
        """Record files as they are now: those written in place, or known to be ours from their content."""
        self._reload()
        files = (file for name in names for file in files_of(self.folder / name))
        self.digests |= {self.name(file): file_digest(file) for file in files}
        self.save()

    @contextmanager
    def output(self, name: str, is_outdated: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
        """Yield a draft that takes the place of our files at `name`, if the block makes one.

        Other files are kept under another name if they are in the way, once were ours, or are outdated.
        """
        target = Path(os.path.normpath(self.folder / name))
        with draft_of(target) as draft:
            yield draft
            if not draft.exists():
                return
            self._reload()
            present = files_of(target)
            ours = set(filter(self.is_ours, present))
            outdated = {file for file in present if self.lists(file) or is_outdated(file)}
            new = {self.name(target / file.relative_to(draft)): file_digest(file) for file in files_of(draft)}
            for file in ours:  # a run that was killed below left this one under its second key
                with suppress(KeyError):
                    arrived = self.digests.pop(_ARRIVING + self.name(file))
                    self.digests |= {self.name(file): arrived} if is_unchanged(file, arrived) else {}
            self.digests |= {_ARRIVING + name: digest for name, digest in new.items()}
            self.save()  # whenever we are killed, the old files and the new ones are both known
            put_in_place(draft, target, ours.__contains__, outdated)
            for key in (
                key for file in {*present, *map(self.folder.joinpath, new)} for key in self._keys(file)
            ):
                self.digests.pop(key, None)
            self.digests |= new
            self.save()

    def save(self) -> None:
        with atomic_output(self.folder / RECORD) as draft:
            draft.write_bytes(_serialised(self.digests))
        self._stored = dict(self.digests)

    def _keys(self, file: Path) -> tuple[str, str]:
        return self.name(file), _ARRIVING + self.name(file)

    def _reload(self) -> None:
        """Several parts of a run may each have a `Record` of its folder."""
        if (stored := _parsed((self.folder / RECORD).read_bytes)) != self._stored:
            self.digests, self._stored = dict(stored), stored


def record_file(draft: Path, path: Path) -> None:
    """Record a single file that is about to be moved to `path`."""
    record = _serialised({path.name: file_digest(draft)})
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(draft, _ATTRIBUTE, record)
            return
    with suppress(OSError):  # without a record, the file is only treated as the user's
        _record_beside(path).write_bytes(record)


def is_ours(path: Path) -> bool:
    """Whether a single file is as mvref wrote it. An empty one, as from `mktemp`, has nothing to lose."""
    if path.is_symlink() or not path.is_file():
        return False
    digests = [*_parsed(_record_beside(path).read_bytes).values()]
    if sys.platform == "linux":
        digests += _parsed(lambda: os.getxattr(path, _ATTRIBUTE)).values()
    return not path.stat().st_size or any(is_unchanged(path, digest) for digest in digests)


def _record_beside(path: Path) -> Path:
    return path.with_name(f"{RECORD}-of-{path.name}.sha256")


def _serialised(digests: Mapping[str, str]) -> bytes:
    return json.dumps({"version": _VERSION, "files": digests}, indent=1).encode()


def _parsed(read: Callable[[], bytes]) -> dict[str, str]:
    """A record that is absent, damaged or from a newer mvref vouches for nothing."""
    try:
        content = json.loads(read())
        return dict(content["files"]) if content["version"] == _VERSION else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
