"""Cameras in each program's format, and the dataset that trainers read."""
