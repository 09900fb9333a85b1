"""Flags from the declarations of the options. Nothing heavy may be imported here."""

import argparse
import json
import logging
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from mvref.options import Options, types_of

# A flag that is not given stays out of the result, so that the function's own default applies.
STYLE: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}


def add_options(
    group: argparse._ActionsContainer, options: type[Options], without: Collection[str] = ()
) -> None:
    """Add a flag for each option that has a help text."""
    for name, declared in options.declared().items():
        if name in without or not (text := declared.metadata.get("help")):
            continue
        kind, settings = (
            types_of(declared)[0],
            {key: declared.metadata[key] for key in ("metavar", "choices")},
        )
        if kind is bool:
            settings = {"action": "store_true"}
        elif kind is dict:
            settings = {"action": _AddSetting, "metavar": "KEY=VALUE"}
            text += "; may be repeated"
        else:
            settings["type"] = kind
            text += "" if declared.default is None else f" (default: {declared.default})"
        flag = name.removesuffix("s") if kind is dict else name
        group.add_argument(f"--{flag.replace('_', '-')}", dest=name, help=text, **settings)


def add_verbosity(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    for flag, level, purpose in (
        ("--quiet", logging.WARNING, "print only warnings and errors"),
        ("--verbose", logging.DEBUG, "also print each stage's counts, costs and times"),
    ):
        group.add_argument(flag, dest="log_level", action="store_const", const=level, help=purpose)


class _AddSetting(argparse.Action):
    """Gathers KEY=VALUE into a dict. A value is JSON, or else text; for sbatch it is always text."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, *_: Any) -> None:
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise argparse.ArgumentError(self, f"expected KEY=VALUE, not {text!r}")
        with suppress(ValueError):
            value = value if self.dest == "slurm_options" else json.loads(value)
        vars(namespace).setdefault(self.dest, {})[key] = value
