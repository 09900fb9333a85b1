"""What training's small commands share."""

import logging
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from hydra.utils import instantiate
from omegaconf.errors import OmegaConfBaseException

from mvref.errors import InputError, needs_torch
from mvref.io.config import register_classes

Arguments = Sequence[str] | None


def exit_code(command: Callable[..., None], parser: ArgumentParser, arguments: Arguments) -> int:
    """Call `command` with the parsed arguments. Bad input gives a message and 2, not a traceback."""
    logging.basicConfig(format="%(message)s")
    try:
        command(**vars(parser.parse_args(arguments)))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def compose_data(overrides: Sequence[str]) -> Any:
    """The data that `train.py` would use with these overrides."""
    with needs_torch("training"):
        import_module("mvref.training.samples.data")
    register_classes(overrides)
    try:
        with initialize_config_module("mvref.conf", version_base="1.3"):
            return instantiate(compose("train", list(overrides)).data, _convert_="all")
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        raise InputError(str(cause)) from error
