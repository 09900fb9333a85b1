"""Refining cameras."""
