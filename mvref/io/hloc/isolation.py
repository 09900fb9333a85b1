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
import time
import traceback
from collections.abc import Callable
from typing import BinaryIO, TypeVar

from mvref.errors import InputError
from mvref.io.memory import memory_cap

Value = TypeVar("Value")

_PATIENCE = 10.0  # seconds of processor time for one step; waiting for a slow disk does not count
_SLOWEST = 10e6  # bytes a second
_WALL_CLOCK_FACTOR = 12  # where processor time cannot be watched, waiting counts too

# In a child: the pipe to the parent, the file that it was last told of, and when the watchdog strikes.
_channel: BinaryIO | None = None
_file: object = None
_deadline = 0.0


def isolated(function: Callable[..., Value], *arguments: object) -> Value:
    """`function(*arguments)`, which must call `step` as it goes."""
    command = [sys.executable, "-P", "-c", "from mvref.io.hloc.isolation import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.fspath, sys.path))}
    file = None
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as child:
        assert child.stdin and child.stdout
        try:
            with child.stdin:
                pickle.dump((function, arguments), child.stdin)
            while (message := pickle.load(child.stdout))[0] == "step":
                file = message[1]
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            message = "raise", _death(child.wait(), file)
        finally:
            child.kill()
    if message[0] == "raise":
        raise message[1]
    return message[1]


def step(file: object, size: int = 0) -> None:
    """Announce work on `size` bytes of `file`. A child that takes far too long over it is ended."""
    global _file
    if _channel is None:
        return
    if file is not _file:
        _file = file
        _send("step", str(file))
    _set_timer(_PATIENCE + size / _SLOWEST)


def serve() -> None:
    global _channel
    _channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that a library prints may reach the channel
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        message = "return", function(*arguments)
    except Exception as error:
        if not isinstance(error, InputError):  # pickling drops the traceback
            error.add_note(traceback.format_exc())
        message = "raise", error
    _set_timer(0)
    _send(*message)
    os._exit(0)  # libraries' exit handlers would touch the damaged file again


def _send(kind: str, value: object) -> None:
    assert _channel is not None
    pickle.dump((kind, value), _channel, pickle.HIGHEST_PROTOCOL)
    _channel.flush()


def _set_timer(seconds: float) -> None:
    """End this process after `seconds`, even inside a library that holds the interpreter. 0 means never."""
    global _deadline
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif not seconds:
        faulthandler.cancel_dump_traceback_later()
    elif (
        abs((deadline := time.monotonic() + _WALL_CLOCK_FACTOR * seconds) - _deadline) > 1
    ):  # it takes a thread
        _deadline = deadline
        faulthandler.dump_traceback_later(_WALL_CLOCK_FACTOR * seconds, exit=True)


def _death(code: int, file: str | None) -> Exception:
    if file is None and memory_cap():
        return MemoryError()
    if file is None or code == -9:  # not the file's doing: a broken installation, or no memory left
        return OSError(f"the process that reads HDF5 files was ended, with status {code}")
    return InputError(f"{file}: the file is damaged: the HDF5 library crashed or hung on it")
