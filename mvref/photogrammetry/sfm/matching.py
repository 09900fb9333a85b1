"""Until `check` imports the front end from `mvref.matching`."""

from mvref.matching.front_end import FrontEnd, PhotoSource, Store  # noqa: F401
