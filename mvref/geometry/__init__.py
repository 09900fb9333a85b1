"""Cameras, depth and planes."""
