"""What the small command-line jobs of training share."""

import logging
import sys
from collections.abc import Callable

from mvref.errors import InputError


def exit_code(job: Callable[[], None]) -> int:
    """Run `job`. Bad input gives a message and 2, not a traceback."""
    logging.basicConfig(format="%(message)s")
    try:
        job()
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
