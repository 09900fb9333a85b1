"""Compiled alignment of patches between image pyramids."""
