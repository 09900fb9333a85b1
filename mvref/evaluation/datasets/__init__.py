"""Readers for the benchmarks' files."""
