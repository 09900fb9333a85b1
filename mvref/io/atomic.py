"""Outputs that are whole or absent, whatever stops the process."""

import os
import re
import shutil
import socket
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_output(path: str | os.PathLike[str], flush: bool = True) -> Iterator[Path]:
    """Yield a path at which to make a file or a folder, and move that to `path` if the block succeeds.

    The yielded path has the same name, in a hidden folder beside `path`. Anything else put in that folder
    is thrown away with it. Missing parents of `path` are made. A file whose reader detects damage,
    and makes it again, can save the wait for the disk with `flush=False`.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f"{_scratch_prefix()}{os.getpid()}-", dir=target.parent))
    try:
        draft = scratch / target.name
        yield draft
        if flush:
            for file in draft.rglob("*") if draft.is_dir() else [draft]:
                _flush(file)
        if draft.is_dir() and target.is_dir():
            target.replace(Path(tempfile.mkdtemp(dir=scratch)) / "old")
        draft.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_leftovers(folder: Path) -> None:
    """Remove the drafts that killed processes of this machine left in `folder`."""
    if os.name != "posix":
        return
    for scratch in folder.glob(f"{_scratch_prefix()}*"):
        owner = re.match(r"(\d{1,9})-", scratch.name.removeprefix(_scratch_prefix()))
        if owner and not _is_running(int(owner[1])):
            shutil.rmtree(scratch, ignore_errors=True)


def _scratch_prefix() -> str:
    # A process id means something on one host only, and folders are shared between hosts.
    return f".mvref-draft-{zlib.crc32(socket.gethostname().encode()):08x}-"


def _is_running(pid: int) -> bool:
    with suppress(PermissionError):
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return False
    return True


def _flush(file: Path) -> None:
    """Without this, a power cut could keep the new name and lose the bytes."""
    if file.is_file():
        with file.open("rb" if os.name == "posix" else "r+b") as stream:
            os.fsync(stream.fileno())
