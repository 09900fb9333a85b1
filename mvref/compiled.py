"""How numba kernels are declared, and how their machine code is kept between runs.

Kernels release the interpreter lock and run on ordinary threads, so no OpenMP or TBB runtime is involved.
Machine code freezes the constants and the other kernels that it uses, and numba watches only the kernel's
own file. So here the code is stored under a hash of that file and of every module of the package that it
imports, directly or not.
"""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import event
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import CompileResult
from numba.core.typing import Signature
from numba.extending import register_jitable

from mvref.sources import source_files

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, because guards depend on them.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # A call would reach one copy of its callee in the run that compiles, and another, which rounds
    # differently, in runs that load the stored code.
    "forceinline": True,
    "_nrt": False,  # nothing allocates, so there are no reference counts for threads to contend over
}


def inner_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing on first use, and keep the result on disk if possible."""
    dispatcher = numba.njit(**_OPTIONS, nogil=True)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write, or no source to hash: compile in every run
        dispatcher._cache = _SourceCache(function)
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """A part of a kernel. Called from Python, it is the plain function as written.

    It compiles faster than a kernel, as it needs no way in from Python and is not stored by itself.
    """
    return cast(Function, register_jitable(**_OPTIONS)(function))


class _SourceCache(FunctionCache):
    """numba's cache, with the hash of the sources in the names of its files."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp, module = _source_hash(function.__module__), function.__module__.rpartition(".")[2]
        self._prefix = f"{module}.{function.__name__}.{sys.implementation.cache_tag}-"
        self._current = self._prefix + stamp
        self._cache_file = IndexDataCacheFile(self.cache_path, self._current, stamp)

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        """Load without numba's run time, which takes 0.4 s to import and serves only to allocate."""
        try:
            return self._load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):  # cut short by a crash: compile it again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Signature, data: CompileResult) -> None:
        with suppress(OSError):  # a full disk costs the next run a compilation, and this one nothing
            for path in Path(self.cache_path).glob(f"{self._prefix}*"):
                if not path.name.startswith(self._current):
                    path.unlink(missing_ok=True)
            super().save_overload(sig, data)


@cache
def _source_hash(module: str) -> str:
    files = source_files([module], ("mvref", module.partition(".")[0]).__contains__, in_functions=False)
    if not files:
        raise OSError(f"{module} has no source")
    tools = numba.__version__, llvmlite.__version__, np.__version__
    sources = sorted(file.read_bytes() for file in files)
    return hashlib.sha256(b"\0".join([repr(tools).encode(), *sources])).hexdigest()[:16]


class _CompileNotice(event.Listener):
    told = False

    def on_start(self, event: event.Event) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("mvref."):
            self.told = True
            logging.getLogger("mvref").warning("Compiling for this processor; later runs skip this step.")

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
