"""Running file code in a child process.

The HDF5 library can crash or spin on a damaged file, and crashes when a disk fills up. In a child, that
becomes an error which names the file.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from mvref.errors import InputError

Value = TypeVar("Value")

_PATIENCE = 10.0  # seconds of processor time for one step; waiting for a slow disk does not count
_SLOWEST = 10e6  # bytes a second
_channel: Any = None  # to the parent, in a child


def isolated(function: Callable[..., Value], *arguments: object) -> Value:
    """`function(*arguments)`, which must call `step` as it goes."""
    command = [sys.executable, "-P", "-c", "from mvref.io.hloc.isolation import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.fspath, sys.path))}
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    file = None
    with subprocess.Popen(command, env=environment, **pipes) as child:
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
    if _channel is not None:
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
        message = "raise", error
    _set_timer(0)
    _send(*message)
    os._exit(0)  # libraries' exit handlers would touch the damaged file again


def _send(kind: str, value: object) -> None:
    pickle.dump((kind, value), _channel, pickle.HIGHEST_PROTOCOL)
    _channel.flush()


def _set_timer(seconds: float) -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)


def _death(code: int, file: str | None) -> Exception:
    if file is None or code == -9:  # not the file's doing: a broken installation, or no memory left
        return OSError(f"the process that reads HDF5 files was ended, with status {code}")
    return InputError(f"{file}: the file is damaged: the HDF5 library crashed or hung on it")
