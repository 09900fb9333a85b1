"""How numba kernels are declared, and how their machine code is kept between runs.

Kernels release the interpreter lock and run on ordinary threads, so no OpenMP or TBB runtime is involved.
Machine code freezes the constants and the other kernels that it uses, and numba watches only the kernel's
own file. So here the code is stored under a hash of that file and of every module of the package that it
imports, directly or not.
"""

import ast
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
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

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, because guards depend on them.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # A call would reach one copy of its callee in the run that compiles, and another, which rounds
    # differently, in runs that load the stored code.
    "forceinline": True,
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the result on disk where there is somewhere to write."""
    return _compile(function, allocates=True)


def inner_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so needs no reference counts for threads to contend over."""
    return _compile(function, allocates=False)


def step(function: Function) -> Function:
    """A part of a kernel that allocates nothing. Called from Python, it is the plain function as written.

    It compiles faster than a kernel, as it needs no way in from Python and is not stored by itself.
    """
    return cast(Function, register_jitable(**_OPTIONS, _nrt=False)(function))


def _compile(function: Function, allocates: bool) -> Function:
    options: dict[str, Any] = {**_OPTIONS, "nogil": True, "_nrt": allocates}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # nowhere to write, or no source to hash: compile in every run
        dispatcher._cache = _SourceCache(function, allocates)
    return cast(Function, dispatcher)


class _SourceCache(FunctionCache):
    """numba's cache, with the hash of the sources in the names of its files."""

    def __init__(self, function: Callable[..., object], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        stamp = _source_hash(function.__module__)
        module = function.__module__.rpartition(".")[2]
        self._prefix = f"{module}.{function.__name__}.{sys.implementation.cache_tag}-"
        self._current = self._prefix + stamp
        self._cache_file = IndexDataCacheFile(self.cache_path, self._current, stamp)

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        """numba would first import all of its run time, 0.4 s that only kernels which allocate need."""
        if self._allocates:
            target_context.refresh()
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
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        if (name := pending.pop()) not in sources:
            sources[name], imports = _read_module(name)
            pending += imports
    tools = numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr(tools).encode() + Path(__file__).read_bytes())
    for name in sorted(sources):
        digest.update(hashlib.sha256(sources[name]).digest())
    return digest.hexdigest()[:16]


@cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """A loaded module's source, and what it imports at the top level from its own package or from ours."""
    module = sys.modules[name]
    source = Path(getattr(module, "__file__", None) or "").read_bytes()
    imported: list[str] = []
    pending: list[ast.AST] = [ast.parse(source)]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.__package__)
            imported += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
        elif not isinstance(node, ast.FunctionDef | ast.expr) and not _is_for_type_checkers(node):
            pending += ast.iter_child_nodes(node)
    own = (other for other in imported if other.partition(".")[0] in ("mvref", name.partition(".")[0]))
    return source, [other for other in own if getattr(sys.modules.get(other), "__file__", None)]


def _is_for_type_checkers(node: ast.AST) -> bool:
    return isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING") and not node.orelse


class _CompileNotice(event.Listener):
    told = False

    def on_start(self, event: event.Event) -> None:
        if not self.told and event.data["dispatcher"].py_func.__module__.startswith("mvref."):
            self.told = True
            logging.getLogger("mvref").warning("Compiling for this processor; later runs skip this step.")

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
