"""The public functions. Each checks its input, runs a method and writes what was asked for."""
