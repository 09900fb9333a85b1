"""How much memory there is, and running out of it with a message. This module imports nothing heavy.

Under a cap such as `ulimit -v`, native libraries abort or crash where Python would raise `MemoryError`.
So a capped command runs in a child process, whose death can be explained.
"""

import ctypes
import errno
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_PARENT = "MVREF_CAPPED"  # in a child's environment, the id of the process that watches it
_SET_PARENT_DEATH_SIGNAL = 1
# Each thread of BLAS, and each arena of glibc's allocator, reserves tens of megabytes that it seldom uses.
_THRIFT = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
_SYMPTOMS = (
    *("bad_alloc", "cannot allocate memory", "can't allocate memory", "insufficient memory", "out of memory"),
    *("failed to map segment", "cannot map zero-fill pages", "memory allocation failed"),
)
_SYMPTOMS_UNDER_A_CAP = ("can't start new thread", "resource temporarily unavailable")


def memory_cap() -> int | None:
    """The bytes that this process may reserve, if there is a limit."""
    if sys.platform == "win32":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if 0 <= limit < 1 << 60), default=None)


def cache_bytes(gigabytes: float | None) -> int:
    """The room for decoded photos: a quarter of the memory to plan for, by default half of the available."""
    return int((available_memory() / 2 if gigabytes is None else gigabytes * 1e9) / 4)


def available_memory() -> int:
    """Bytes: the least of what the system has left, a container's or job's limit, and `memory_cap`."""
    import psutil

    limits = [memory_cap()]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for place in (group, *group.parents):
                for file in (place / "memory.max", "memory" / place / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return min([psutil.virtual_memory().available, *filter(None, limits)])


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether memory ran out. Libraries report it in many ways, and wrap each other's errors."""
    symptoms = _SYMPTOMS + (_SYMPTOMS_UNDER_A_CAP if memory_cap() else ())
    while error is not None:
        is_named = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
        if is_named or any(symptom in str(error).lower() for symptom in symptoms):
            return True
        error = error.__cause__ or error.__context__
    return False


def out_of_memory_message() -> str:
    cap = memory_cap()
    under = f" under the limit of {cap / 1e6:,.0f} MB" if cap else ""
    return f"out of memory{under}; allow more, or lower --threads or --max-edge"


def run_watched(arguments: Sequence[str]) -> int | None:
    """Under a cap, run `mvref ARGUMENTS` in a child and return its exit code. Otherwise return None."""
    if os.environ.get(_PARENT) == str(os.getppid()):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which passes it on
        if sys.platform == "linux":  # end when the parent is killed
            ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)
        return None
    if not memory_cap():
        return None
    environment = _THRIFT | dict(os.environ) | {_PARENT: str(os.getpid())}
    with subprocess.Popen([sys.executable, "-m", "mvref", *arguments], env=environment) as child:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: child.terminate())
    # The loader exits with 127 when it has no room for a thread's variables.
    if child.returncode not in (127, -signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS, -signal.SIGKILL):
        return child.returncode if child.returncode >= 0 else 128 - child.returncode
    print(f"mvref: failed: a library crashed, most likely {out_of_memory_message()}", file=sys.stderr)
    return 1
