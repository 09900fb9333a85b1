"""The source files behind a module, for the keys of compiled code and of plug-ins' results."""

import ast
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec, resolve_name
from pathlib import Path


def source_files(modules: Iterable[str], follow: Callable[[str], bool], in_functions: bool) -> set[Path]:
    """The files of `modules` and of all that they import, through packages for which `follow` holds."""
    pending, files = list(modules), set()
    while pending:
        name = pending.pop()
        if follow(name.partition(".")[0]) and (file := source_file(name)) and file not in files:
            files.add(file)
            pending += _imports(
                file, name if file.stem == "__init__" else name.rpartition(".")[0], in_functions
            )
    return files


def source_file(module: str) -> Path | None:
    """A module's file, found without importing anything."""
    top, *below = module.split(".")
    files = [getattr(sys.modules.get(module), "__file__", None)]
    with suppress(ImportError, ValueError):
        if not files[0] and (spec := find_spec(top)):
            places = [Path(folder, *below) for folder in spec.submodule_search_locations or ()]
            files = (
                [f"{p}{end}" for p in places for end in ("/__init__.py", ".py")] if below else [spec.origin]
            )
    return next((Path(file) for file in files if file and Path(file).is_file()), None)


@cache
def _imports(file: Path, package: str, in_functions: bool) -> list[str]:
    """The names that a file imports when it runs, of which some are modules."""
    pending: list[ast.AST] = [ast.parse(file.read_bytes())] if file.suffix == ".py" else []
    names = []
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            pending += node.orelse
        elif not isinstance(node, ast.expr) and (in_functions or not isinstance(node, ast.FunctionDef)):
            pending += ast.iter_child_nodes(node)
    return names
