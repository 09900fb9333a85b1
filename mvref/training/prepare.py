"""Cut a run's patches ahead of it, on CPUs. Takes the overrides of `train.py`.

Copies of this command that run at the same time share the work, on one machine or many.
"""

import logging
import sys
from collections.abc import Sequence

from mvref.training.commands import compose_data, exit_code


def main(overrides: Sequence[str]) -> int:
    if {"-h", "--help"} & set(overrides):
        print(f"usage: python -m mvref.training.prepare [KEY=VALUE ...]\n\n{__doc__}")
        return 0
    logging.getLogger("mvref").setLevel(logging.INFO)
    return exit_code(lambda: prepare(overrides))


def prepare(overrides: Sequence[str]) -> None:
    data = compose_data(overrides)
    data.prepare_data()
    data.setup()
    print(f"The patches are ready in {data.cache_dir}")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
