"""The renderer: textured planes and ellipsoids, with exact cameras and depth."""
