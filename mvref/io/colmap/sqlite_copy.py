"""Working on a copy of a SQLite file.

The original is only ever read as bytes. SQLite itself, even in read-only mode, leaves files beside a
database, fails in read-only folders and needs locks that network mounts may not have.
"""

import errno
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.record import COMPANIONS, JOURNALS

_DISK_ERRORS = {sqlite3.SQLITE_FULL: errno.ENOSPC, sqlite3.SQLITE_IOERR: errno.EIO}


def database_files(path: Path) -> list[Path]:
    return [path, *(Path(f"{path.resolve()}{suffix}") for suffix in COMPANIONS)]


@contextmanager
def edited_copy(source: Path, draft: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection to a copy of `source` at `draft`, which is to be thrown away if the block fails."""
    with source.open("rb") as stream:
        if stream.read(16) != b"SQLite format 3\0":
            cause = "it is not a SQLite file" if source.stat().st_size else "the file is empty"
            raise InputError(f"{source}: not a COLMAP database: {cause}")
    _copy_at_rest(source.resolve(), draft)
    try:
        with closing(sqlite3.connect(draft)) as connection:
            # Names in another encoding keep their bytes, which is how the file system knows them too.
            connection.text_factory = lambda raw: raw.decode(errors="surrogateescape")
            verdict = "its schema is not text"
            with suppress(UnicodeError):  # SQLite's message quotes the damaged text
                for setting in ("locking_mode = EXCLUSIVE", "synchronous = OFF", "journal_mode = OFF"):
                    connection.execute(f"PRAGMA {setting}")  # the last folds the journal in
                (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            yield connection
            connection.commit()
    except sqlite3.Error as error:
        if code := _DISK_ERRORS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise OSError(code, str(error), str(draft)) from error
        raise InputError(f"{source}: the database is damaged, or not COLMAP's: {error}") from error


def _copy_at_rest(source: Path, draft: Path) -> None:
    """Copy the file and its journals, again if a writer changed any of them meanwhile."""
    copies = {Path(f"{source}{suffix}"): Path(f"{draft}{suffix}") for suffix in ("", *JOURNALS)}

    def stamps() -> list[object]:
        return [file.exists() and (file.stat().st_size, file.stat().st_mtime_ns) for file in copies]

    for _ in range(3):
        with suppress(FileNotFoundError):  # a journal has just gone
            before = stamps()
            for file, copy in copies.items():
                shutil.copyfile(file, copy) if file.exists() else copy.unlink(missing_ok=True)
            if stamps() == before:
                return
    raise InputError(f"{source}: another program is writing to the database; wait until it has finished")
