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
    try:
        _import_with_torchs_openmp()
    except (OSError, ImportError, RuntimeError) as error:  # the last is pycolmap's, if its core does not load
        log.warning(
            "pycolmap cannot share torch's OpenMP (%s), so a run that uses both may abort. "
            "conda-forge's builds of the two share one.",
            error,
        )
        for name in [name for name in sys.modules if name.startswith("pycolmap.")]:
            del sys.modules[name]
    pycolmap = import_module("pycolmap")
    _restore_signals()
    return pycolmap


def _restore_signals() -> None:
    """Python still knows the handlers that it had."""
    numbers = [signal.SIGTERM]
    if "MVREF_CAPPED" in os.environ:  # a parent process watches this one, and explains a crash itself
        numbers += [signal.SIGABRT, signal.SIGSEGV]
    for number in numbers:
        with suppress(ValueError, TypeError):  # not the main thread, or a handler that Python did not install
            signal.signal(number, signal.getsignal(number))


def _import_with_torchs_openmp() -> None:
    """Does nothing unless there are two runtimes, and pycolmap is yet to be imported."""
    if "pycolmap" in sys.modules:
        return
    package = _package_with("pycolmap", _COLMAP_OPENMP)
    torch = package and _package_with("torch", _TORCH_OPENMP)
    if package is None or torch is None:
        return
    place = str(_linked_copy(package, torch / _TORCH_OPENMP))
    sys.path.insert(0, place)
    try:
        import_module("pycolmap")
    finally:
        sys.path.remove(place)


def _package_with(name: str, file: str) -> Path | None:
    spec = find_spec(name)
    folder = Path(spec.origin).parent if spec and spec.origin else None
    return folder if folder and (folder / file).is_file() else None


def _linked_copy(package: Path, runtime: Path) -> Path:
    """A folder that holds a copy of `package`. Another version, or another environment, gets its own."""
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
