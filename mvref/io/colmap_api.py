"""The one place that imports pycolmap. Everything else takes it from here.

pycolmap exports its own zlib symbols. If it is loaded before the system's zlib, saving a PNG aborts the
process. The import below is a call so that no import sorter can move it above zlib's.
"""

import zlib  # noqa: F401
from importlib import import_module
from typing import Any

pycolmap: Any = import_module("pycolmap")
