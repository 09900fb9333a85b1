"""The one place that imports pycolmap. Everything else takes it from here.

pycolmap exports its own zlib symbols. If it is loaded before the system's zlib, saving a PNG aborts the
process. The import below is a call so that no import sorter can move it above zlib's.
"""

import signal
import zlib  # noqa: F401
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pycolmap
else:
    pycolmap = import_module("pycolmap")

__all__ = ["pycolmap"]

# Loading it also takes over SIGTERM, to print a stack trace and die. Python still knows the handler it had.
with suppress(ValueError, TypeError):  # not the main thread, or a handler that Python did not install
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
