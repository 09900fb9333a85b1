"""How numba kernels are declared.

Kernels release the interpreter lock and run on ordinary threads, so no OpenMP or TBB runtime is involved.
numba renews a cached kernel only when that kernel's own file changes, so a kernel calls only kernels of
its own file.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning, because guards depend on them.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the result on disk where there is somewhere to write."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counts for threads to contend over."""
    return _compile(function, _nrt=False)


def _compile(function: Function, **flags: bool) -> Function:
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FAST_MATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        # A call would reach one copy of its callee in the run that compiles, and another, which rounds
        # differently, in runs that load the stored code.
        "forceinline": True,
        **flags,
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))


class _CompileNotice(event.Listener):
    told = False

    def on_start(self, event: Any) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("mvref."):
            self.told = True
            logging.getLogger("mvref").warning("Compiling for this processor; later runs skip this step.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
