"""Cut a run's patches ahead of it, on CPUs. Takes the overrides of `train.py`.

Copies of this command that run at the same time share the work, on one machine or many.
"""

import argparse
import logging
import sys

from mvref.training.commands import Arguments, compose_data, exit_code


def main(arguments: Arguments = None) -> int:
    parser = argparse.ArgumentParser("python -m mvref.training.prepare", description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    logging.getLogger("mvref").setLevel(logging.INFO)
    return exit_code(prepare, parser, arguments)


def prepare(overrides: list[str]) -> None:
    data = compose_data(overrides)
    data.prepare_data()
    data.setup()
    print(f"The patches are ready in {data.cache_dir}")


if __name__ == "__main__":
    sys.exit(main())
