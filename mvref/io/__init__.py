"""Readers and writers. Only these convert between pixel conventions."""
