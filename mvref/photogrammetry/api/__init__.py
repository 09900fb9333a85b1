"""The entry points for given cameras: check the input, run, write."""
