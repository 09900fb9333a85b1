"""Which code made a result, and keeping this machine's paths out of what people share."""

import ast
import os
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec, resolve_name
from pathlib import Path, PureWindowsPath
from typing import Any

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
            return subprocess.run(
                command, cwd=root, capture_output=True, text=True, check=True
            ).stdout.strip()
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
    pending = [base.__module__ for base in kind.__mro__ if base is kind or _derives_from_ours(base)]
    packages, files = set(map(_package, pending)), set()
    while pending:
        if (
            _package(name := pending.pop()) == "mvref"
            or (file := _source_file(name)) is None
            or file in files
        ):
            continue
        if _package(name) in packages or not _is_library(file):
            files.add(file)
            pending += _imports(file, name if file.stem == "__init__" else name.rpartition(".")[0])
    return files


def _derives_from_ours(kind: type) -> bool:
    return any(_package(base.__module__) == "mvref" for base in kind.__mro__)


def _is_library(file: Path) -> bool:
    return "site-packages" in file.parts or file.is_relative_to(sysconfig.get_path("stdlib"))


def _source_file(module: str) -> Path | None:
    """Found without importing anything, since a function may import it later."""
    if loaded := getattr(sys.modules.get(module), "__file__", None):
        return Path(loaded) if Path(loaded).is_file() else None
    top, *below = module.split(".")
    with suppress(ImportError, ValueError):
        if spec := find_spec(top):
            places = [Path(folder, *below) for folder in spec.submodule_search_locations or ()]
            files = [file for place in places for file in (place / "__init__.py", Path(f"{place}.py"))]
            return next(filter(Path.is_file, files if below else [Path(spec.origin or "")]), None)
    return None


def _imports(file: Path, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(file.read_bytes())) if file.suffix == ".py" else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (origin, *(f"{origin}.{alias.name}" for alias in node.names))


def _package(module: str) -> str:
    return module.partition(".")[0]
