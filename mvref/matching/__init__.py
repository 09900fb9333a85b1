"""Choosing pairs of images, and verifying their matches."""
