"""Outputs that are whole or absent, whatever stops the process.

`atomic_output` replaces whatever is there, so it is for caches and drafts. What a user asked for is written
through `output_file`, `output_folder` or `Record.output`.
"""

import errno
import os
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from mvref.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BUSY_PAUSES = (0.05, 0.2, 0.5, 1.0) if os.name == "nt" else ()  # seconds
# A process id follows. It means something on one host only, and folders are shared between hosts.
_DRAFT = f".mvref-draft-{zlib.crc32(socket.gethostname().encode()):08x}-"


@contextmanager
def atomic_output(path: str | os.PathLike[str], flush: bool = True) -> Iterator[Path]:
    """Yield a path at which to make a file or a folder, and move that to `path` if the block succeeds.

    A file whose reader detects damage, and makes it again, can save the wait for the disk with `flush=False`.
    """
    with draft_of(target := Path(path)) as draft:
        yield draft
        if flush:
            flush_output(draft)
        (swap_folder if draft.is_dir() and target.is_dir() else move)(draft, target)


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder beside `target`, which goes when the block ends."""
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{_DRAFT}{os.getpid()}-"
    with tempfile.TemporaryDirectory(prefix=prefix, dir=target.parent, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch, target.name)


def swap_folder(draft: Path, target: Path) -> None:
    """Replace a folder. No system renames over one with content, so it is put aside, and back if need be."""
    move(target, old := Path(tempfile.mkdtemp(dir=draft.parent), "old"))
    try:
        move(draft, target)
    except BaseException:
        with suppress(OSError):  # another process has filled the place since
            old.replace(target)
        raise


def move(source: Path, target: Path) -> None:
    """Rename, and retry on Windows, which refuses while a virus scanner has the new file open."""
    for pause in _BUSY_PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def publish(draft: Path, target: Path, is_whole: Callable[[], bool]) -> None:
    """Move the folder `draft` to `target`, unless a whole one is there: another job may be using it."""
    flush_output(draft)
    try:
        if not target.is_dir():
            move(draft, target)
        elif not is_whole():
            swap_folder(draft, target)
    except OSError:
        if not is_whole():
            raise


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold the lock of `path`, and yield False if another process has it and `wait` is off.

    The system frees the lock of a process that is killed. Clusters' file systems often have no locks, or
    have them on each node alone, so a lock may save work, and nothing may depend on it.
    """
    from filelock import FileLock, Timeout  # here, since it imports asyncio, and most runs lock nothing

    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        is_free = True
        try:
            stack.enter_context(FileLock(lock_file(path), -1 if wait else 0, fallback_to_soft=False))
        except Timeout:
            is_free = False
        except (NotImplementedError, OSError):
            pass
        yield is_free


def lock_file(path: Path) -> Path:
    return path.with_name(f".mvref-lock-{zlib.crc32(os.fsencode(path.name)):08x}.lock")


def remove_leftovers(folder: Path) -> None:
    """Remove the drafts that killed processes of this machine left in `folder`."""
    for scratch in folder.glob(f"{_DRAFT}*"):
        with suppress(ValueError, OverflowError):
            if not psutil.pid_exists(int(scratch.name.removeprefix(_DRAFT).partition("-")[0])):
                shutil.rmtree(scratch, ignore_errors=True)


def unwritable(path: Path, error: OSError, where: str = "there") -> Exception:
    """The error for a failed write: a full disk is the machine's failure, and anything else is bad input."""
    cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
    return (OSError if error.errno in NO_ROOM else InputError)(f"{path}: cannot write {where}: {cause}")


def flush_output(draft: Path) -> None:
    """Wait for the disk, or a power cut could keep the new name and lose the bytes."""
    for file in filter(Path.is_file, draft.rglob("*") if draft.is_dir() else [draft]):
        with file.open("rb" if os.name == "posix" else "r+b") as stream:
            os.fsync(stream.fileno())
