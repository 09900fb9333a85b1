"""COLMAP's steps: features and matches in a database, verification, mapping and adjustment."""
