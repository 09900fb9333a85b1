"""Cameras and tracks as arrays, triangulation, bundle adjustment and the gauge."""
