"""The error that bad input raises."""


class InputError(ValueError):
    """Something the user supplied is wrong. The message names it and gives the cause."""
