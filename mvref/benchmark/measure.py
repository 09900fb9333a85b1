"""Timing a process, and its peak memory. Windows reports neither its peak nor its CPU time."""

import math
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from mvref.errors import InputError

# A child inherits its parent's peak, so a small process in between starts the one that is measured.
_WATCHER = """
import os, subprocess, sys, time
from mvref.benchmark.measure import peak_megabytes
start = time.perf_counter()
code = subprocess.run([sys.executable, *sys.argv[2:]], stdout=subprocess.DEVNULL, cwd=sys.argv[1]).returncode
print(time.perf_counter() - start, peak_megabytes("CHILDREN"), sum(os.times()[2:4]) or "nan")
sys.exit(code)
"""


class Row(NamedTuple):
    name: str
    seconds: float
    megabytes: float = math.nan  # the peak
    note: str = ""

    def __str__(self) -> str:
        memory = "" if math.isnan(self.megabytes) else f"{self.megabytes:,.0f} MB"
        return f"{self.name:<36} {self.seconds:9.2f} s {memory:>9}  {self.note}".rstrip()


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    cpu_seconds: float  # which other work on the machine disturbs far less
    log: str = ""


def run_process(*arguments: object, module: str = "mvref", folder: Path | None = None) -> Cost:
    """Measure `python -m MODULE ARGUMENTS`. In a `folder` that is a checkout of mvref, Python runs that."""
    command = [sys.executable, "-c", _WATCHER, str(folder or "."), "-m", module, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise InputError(f"the measured process failed: {done.stderr.strip()[-1000:]}")
    seconds, megabytes, cpu_seconds = map(float, done.stdout.split())
    return Cost(seconds, megabytes, cpu_seconds, done.stderr)


def peak_megabytes(whose: str = "SELF") -> float:
    if sys.platform == "win32":
        return math.nan
    import resource

    peak = resource.getrusage(getattr(resource, f"RUSAGE_{whose}")).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6
