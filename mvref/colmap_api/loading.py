"""Importing pycolmap so that it gets on with the rest of the process. It brings three troubles.

It exports its own zlib symbols: if it is loaded before the system's zlib, saving a PNG aborts the process.

It takes over SIGTERM, to print a stack trace and die.

On macOS its wheel and torch's each bundle LLVM's OpenMP runtime, and a process that starts both aborts
with "OMP: Error #15". KMP_DUPLICATE_LIB_OK only trades that for crashes. So pycolmap is imported from a
copy in the user's cache, in which its runtime is a link to torch's: the loader takes one file only once,
whichever is imported first. Nothing that pip installed is changed, and torch is not imported.
"""

import hashlib
import logging
import os
import shutil
import signal
import sys
import tempfile
import zlib  # noqa: F401
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

_COLMAP_OPENMP = ".dylibs/libomp.dylib"  # only the wheels for macOS have these
_TORCH_OPENMP = "lib/libomp.dylib"

log = logging.getLogger(__name__)


def import_pycolmap() -> ModuleType:
    colmap_openmp = "pycolmap" not in sys.modules and _bundled("pycolmap", _COLMAP_OPENMP)
    try:
        if colmap_openmp and (torch_openmp := _bundled("torch", _TORCH_OPENMP)):
            sys.path.insert(0, place := str(_linked_copy(colmap_openmp.parents[1], torch_openmp)))
            try:
                import_module("pycolmap")
            finally:
                sys.path.remove(place)
    except (OSError, ImportError, RuntimeError) as error:  # the last is pycolmap's, if its core does not load
        advice = "A run that uses both may abort; conda-forge's builds of the two share one."
        log.warning("pycolmap cannot share torch's OpenMP (%s). %s", error, advice)
        for name in [name for name in sys.modules if name.startswith("pycolmap.")]:
            del sys.modules[name]
    pycolmap = import_module("pycolmap")
    # Under a memory cap, a parent process watches this one, and explains a crash itself.
    crashes = (signal.SIGABRT, signal.SIGSEGV) if "MVREF_CAPPED" in os.environ else ()
    for number in (signal.SIGTERM, *crashes):
        with suppress(ValueError, TypeError):  # not the main thread, or a handler that Python did not install
            signal.signal(number, signal.getsignal(number))  # Python still knows the handler that it had
    return pycolmap


def _bundled(package: str, library: str) -> Path | None:
    spec = find_spec(package)
    return path if spec and spec.origin and (path := Path(spec.origin).parent / library).is_file() else None


def _linked_copy(package: Path, runtime: Path) -> Path:
    """A folder that holds a copy of `package`. Another version, or another environment, gets another."""
    files = [(file, file.stat()) for file in sorted(package.iterdir()) if file.is_file()]
    identity = repr([runtime, *((file, stat.st_size, stat.st_mtime_ns) for file, stat in files)])
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mvref" / "pycolmap"
    folder = cache / hashlib.sha256(identity.encode()).hexdigest()[:16]
    if not (folder / package.name).is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / package.name
            shutil.copytree(package, draft, ignore=shutil.ignore_patterns("libomp.dylib", "__pycache__"))
            (draft / _COLMAP_OPENMP).symlink_to(runtime.absolute())
            with suppress(OSError):  # another process was quicker
                draft.rename(folder / package.name)
    return folder
