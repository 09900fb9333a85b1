"""Running file code in a child process.

The HDF5 library can crash or spin on a damaged file, and crashes when a disk fills up. In a child, that
becomes an error which names the file. The children of `concurrent.futures` would not do: they import the
user's script again, which then runs twice unless it is guarded.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, TypeVar

from mvref.errors import InputError
from mvref.io.memory import memory_cap

Value = TypeVar("Value")

_PATIENCE = 10.0  # seconds of processor time for one step; waiting for a slow disk does not count
_SLOWEST = 10e6  # bytes a second
_WALL_CLOCK_FACTOR = 12  # where processor time cannot be watched, waiting counts too

_channel: BinaryIO | None = None  # in a child, the pipe to its parent


def isolated(function: Callable[..., Value], *arguments: object) -> Value:
    """Call `function`, which must call `step` as it goes, in a child."""
    command = [sys.executable, "-P", "-c", "from mvref.io.hloc.isolation import serve; serve()"]
    environment, pipe = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}, subprocess.PIPE
    outcome: Any = MemoryError() if memory_cap() else OSError("the process that reads HDF5 files was ended")
    with subprocess.Popen(
        command, env=environment, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
    ) as child:
        assert child.stdin and child.stdout
        try:
            with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
                with child.stdin:
                    pickle.dump((function, arguments), child.stdin)
                while True:  # the last that it says stands
                    outcome = pickle.load(child.stdout)
            if child.wait() == -9:  # not the file's doing
                raise MemoryError
        finally:
            child.kill()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def step(size: int = 0, file: object = None) -> None:
    """Announce work on `size` bytes, of a new `file` if given. A child that takes far too long is ended."""
    if _channel and file:
        _send(InputError(f"{file}: the file is damaged: the HDF5 library crashed or hung on it"))
    seconds = _PATIENCE + size / _SLOWEST
    if _channel and hasattr(signal, "setitimer"):  # both strike even while a library holds the interpreter
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif _channel:
        faulthandler.dump_traceback_later(_WALL_CLOCK_FACTOR * seconds, exit=True)


def serve() -> None:
    global _channel
    _channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that a library prints may reach the channel
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        outcome = function(*arguments)
    except Exception as error:
        if not isinstance(outcome := error, InputError):  # pickling drops the traceback
            error.add_note(traceback.format_exc())
    step(10**12)  # sending may take long, and is not the file's doing
    _send(outcome)
    os._exit(0)  # libraries' exit handlers would touch the damaged file again


def _send(outcome: object) -> None:
    assert _channel is not None
    pickle.dump(outcome, _channel, pickle.HIGHEST_PROTOCOL)
    _channel.flush()
