"""What may be written where. An output is checked before the work that it would hold is done."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import lock_file, locked, remove_leftovers

# A suffix of two to four characters names a format, unless it is a version or a word for a variant.
_FORMAT = re.compile(
    r"\.(?!(v\d+|new|old|bak|tmp|temp|orig|copy|ref|fine|test|val|run)$)"
    r"([a-z][a-z0-9]{1,3}|3d[sm]|3mf|7z|blend|jsonl|pickle|parquet|rcproj|safetensors|k?splat|sqlite3?)",
    re.IGNORECASE,
)


def as_path(value: object, what: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"{what} must be a path, not {value!r}")
    return Path(os.fsdecode(value)).expanduser()


def as_folder(value: object, expected: str = "a folder") -> Path:
    """The path of an output folder. One that is named like a file was meant to be in that file's format."""
    path = as_path(value, "output")
    is_folder = os.path.isdir(path) or (isinstance(value, str) and value.endswith(("/", os.sep)))  # noqa: PTH112
    if _FORMAT.fullmatch(path.suffix) and not is_folder:
        raise InputError(
            f"{path}: the output is {expected}, not a {path.suffix} file. "
            "For a folder of this name, end it with a slash."
        )
    return path


def input_file(value: object, what: str) -> Path:
    path = as_path(value, what)
    try:
        if not path.is_file():
            raise InputError(
                f"{path}: " + (f"the {what} is not a file" if path.exists() else f"no such {what}")
            )
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot read the {what}: {error.strerror}") from error
    return path


def protect(output: Path, others: Iterable[object]) -> None:
    """Refuse an output that is one of the paths among `others`, under any spelling or link."""
    for other in others:
        if isinstance(other, str | os.PathLike) and _same_file(output, Path(other)):
            raise InputError(
                f"{output}: this is {other}, which the run needs and never replaces; choose another"
            )


def _same_file(a: Path, b: Path) -> bool:
    try:
        return a.samefile(b)
    except (OSError, ValueError):
        return a.name == b.name and os.path.realpath(a) == os.path.realpath(b)


@contextmanager
def reserved(output: Path, lock_in: Path | None = None) -> Iterator[None]:
    """Refuse a second run onto `output`. The system frees the lock of a run that is killed."""
    name = output if lock_in is None else lock_in / "folder"
    with writable_folder(name.parent), locked(name, wait=False) as is_free:
        if not is_free:
            raise InputError(f"{output}: another run is writing it; wait, or choose another")
        try:
            yield
        finally:
            with suppress(OSError):
                lock_file(name).unlink()


@contextmanager
def writable_folder(folder: Path) -> Iterator[None]:
    """Make `folder` if need be. Folders made here are removed again if the block leaves them empty."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{folder}: cannot write there: {cause}") from error
        remove_leftovers(folder)
        yield
    finally:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
