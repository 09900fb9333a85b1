"""A small renderer of textured planes and ellipsoids, with exact cameras and depth."""
