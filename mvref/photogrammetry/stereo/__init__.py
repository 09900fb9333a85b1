"""Comparing photos through their cameras: covisibility, surface patches and depth."""
