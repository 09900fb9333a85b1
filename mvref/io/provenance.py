"""Which code made a result, and keeping this machine's paths out of what people share."""

import os
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

from mvref.sources import source_file, source_files

# In text: from a root, a drive or a home folder, up to the last separator. Not inside a word or a URL.
_FOLDERS = re.compile(r"""(?<![\w./\\~)\]}-])(?<!:(?=//))(?:~|[A-Za-z]:)?[/\\](?:[^\s/\\'",;]+[/\\]+)+""")


def provenance() -> dict[str, str | None]:
    """mvref's `version`, and its `commit`: with `-dirty` if edited, and None where it cannot be known."""
    note = Path(__file__).parents[1] / "COMMIT"  # see stamp.py
    commit = note.read_text(encoding="ascii") if note.is_file() else checkout_commit()
    return {"version": metadata.version("mvref"), "commit": commit}


@cache
def checkout_commit() -> str | None:
    root = Path(__file__).parents[2]
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    with suppress(OSError, subprocess.SubprocessError):
        if (root / ".git").exists():  # and not a repository that the environment happens to be in
            return subprocess.check_output(command, cwd=root, stderr=subprocess.DEVNULL, text=True).strip()
    return None


def without_paths(value: Any) -> Any:
    """Any nesting of settings, or a message, with each absolute path cut to its last name."""
    if isinstance(value, Mapping):
        return {without_paths(key): without_paths(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_paths(item) for item in value]
    if isinstance(value, os.PathLike):
        path = Path(value)
        return path.name if path.expanduser().is_absolute() else path.as_posix()
    if not isinstance(value, str):
        return value
    if re.match(r"(~|[A-Za-z]:)?[/\\]", value) and ": " not in value:  # one path, which may have spaces
        return PureWindowsPath(value).name
    for folder in (Path.cwd(), Path.home()):  # these may have spaces too
        value = value.replace(f"{folder}{os.sep}", "/folder/") if folder.name else value
    return _FOLDERS.sub("", value)


def plugin_sources(kind: type) -> set[Path]:
    """The files that a class from outside mvref is written in, and those of the user's code that they import.

    Installed libraries are left out, unless the class or one of its plug-in bases comes from them.
    """
    bases = [base for base in kind.__mro__ if base is kind or "mvref" in map(_package, base.__mro__)]

    def is_users(package: str) -> bool:
        file = source_file(package) or Path()  # a folder of modules needs no __init__.py
        is_library = "site-packages" in file.parts or package in sys.stdlib_module_names
        return package != "mvref" and (not is_library or package in map(_package, bases))

    return source_files((base.__module__ for base in bases), is_users, in_functions=True)


def _package(kind: type) -> str:
    return kind.__module__.partition(".")[0]
