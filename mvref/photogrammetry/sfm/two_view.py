"""Until `check` imports the verifier from `mvref.matching`."""

from mvref.matching.two_view import TwoView, pixel_size, verify  # noqa: F401
