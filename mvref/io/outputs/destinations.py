"""What may be written where. An output is checked before the work that it would hold is done."""

import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mvref.errors import InputError
from mvref.io.outputs.atomic import lock_file, locked, remove_leftovers, unwritable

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
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on some errors)
        cause = f"the {what} is not a file" if os.path.lexists(path) else f"no such {what}"
        raise InputError(f"{path}: {cause}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot read the {what}: Permission denied")
    return path


def protect(output: Path, others: Iterable[object]) -> None:
    """Refuse an output that is one of the paths among `others`, under any spelling or link."""
    for other in others:
        if isinstance(other, str | os.PathLike) and _same_file(output, Path(other)):
            raise InputError(f"{output}: this is {other}, an input that mvref never replaces; choose another")


def _same_file(a: Path, b: Path) -> bool:
    try:
        return a.samefile(b)
    except (OSError, ValueError):
        return a.name == b.name and os.path.realpath(a) == os.path.realpath(b)


@contextmanager
def reserved(output: Path, lock_in: Path | None = None) -> Iterator[None]:
    """Refuse an `output` that cannot be written, or that another run is writing.

    Its missing parents are made, and are removed again if the block leaves them empty.
    """
    name = output if lock_in is None else lock_in / "folder"
    with ExitStack() as undo:
        for parent in reversed(name.parents):
            if not os.path.lexists(parent):
                undo.callback(_if_possible, parent.rmdir)
        try:
            name.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=name.parent).close()
        except OSError as error:
            raise unwritable(name.parent, error) from error
        remove_leftovers(name.parent)
        if not undo.enter_context(locked(name, wait=False)):
            raise InputError(f"{output}: another run is writing it; wait, or choose another")
        undo.callback(_if_possible, lock_file(name).unlink)
        yield


def _if_possible(remove: Callable[[], None]) -> None:
    with suppress(OSError):
        remove()
