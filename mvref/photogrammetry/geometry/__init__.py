"""Worlds, coordinate systems and the resampling of photos."""
