"""What the subcommands share. Nothing heavy may be imported here, or at the top of a subcommand's module."""

import argparse
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

from mvref.aligners import ALIGNERS
from mvref.errors import InputError
from mvref.options import PARTITIONS, PRECISIONS, SOLVERS, Options

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

# A flag that is not given stays out of the result, so that the function's own default applies.
STYLE: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
MODEL_HELP = (
    "cameras: a COLMAP model, a project's folder, a transforms.json, or those of Metashape, RealityScan, "
    "Meshroom, LLFF or 3D Scanner App"
)
MASKS_HELP = (
    "a folder with NAME.png for each photo, in which black marks what to ignore, or 'none' "
    "(default: masks found near the photos)"
)

log = logging.getLogger(__name__)


def add_command(
    commands: Commands, name: str, run: Callable[..., int | None] | None, purpose: str
) -> argparse.ArgumentParser:
    """`run` is called with the flags that were given, as keywords, but for --quiet and --verbose."""
    parser = commands.add_parser(
        name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", **STYLE
    )
    parser.set_defaults(run=run)
    add_verbosity(parser)
    return parser


def add_verbosity(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    for flag, level, purpose in (
        ("--quiet", logging.WARNING, "print only warnings and errors"),
        ("--verbose", logging.DEBUG, "also print each stage's counts, costs and times"),
    ):
        group.add_argument(flag, dest="log_level", action="store_const", const=level, help=purpose)


def warn_if_quiet(lines: Iterable[str]) -> None:
    """For the sentences of a printed summary that --quiet must not hide."""
    if not log.isEnabledFor(logging.INFO):
        for line in lines:
            log.warning("%s", line)


def add_dataset_flags(parser: argparse.ArgumentParser, default_world: str) -> None:
    """The flags of the commands that write a dataset. `default_world` is keep or auto."""
    flag = parser.add_argument_group("dataset").add_argument
    flag("--exclude", metavar="NAMES.txt", help="photos to leave out, one name a line")
    flag(
        "--keep-bad",
        action="store_true",
        help="write the dataset even if the verdict is bad, and keep the photos whose cameras are",
    )
    flag(
        "--keep-metadata",
        action="store_true",
        help="keep the photos' GPS positions, dates, owner and serial numbers, and the place on the Earth",
    )
    flag("--depth", action="store_true", help="add depth maps from stereo, and a dense cloud")
    flag(
        "--world",
        choices=list(dict.fromkeys([default_world, "keep", "level", "gps"])),
        help="level is z up and centred; gps is east, north and up in metres "
        f"(default: {'gps if it serves, else level' if default_world == 'auto' else default_world})",
    )
    flag("--control", metavar="FILE", help="control points as in gcp_list.txt; two give only the scale")
    flag(
        "--check-points",
        metavar="NAMES",
        help="control points, separated by commas, to keep out of the fit and report apart",
    )


def add_strict(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--strict", action="store_true", help="exit with 3 unless the verdict on the cameras is good"
    )


def conclude(verdict: str, lines: Iterable[str], strict: bool) -> int:
    """The exit code. `lines` say what is not good, and are warnings, which --quiet keeps."""
    if verdict == "good":
        return 0
    warn_if_quiet(lines)
    return 3 if strict else 0


def add_settings(parser: argparse._ActionsContainer, owner: str) -> None:
    parser.add_argument(
        f"--{owner}-setting",
        dest=f"{owner}_settings",
        metavar="KEY=VALUE",
        action="append",
        type=_typed_setting,
        help=f"one of the {owner}'s own settings; may be repeated",
    )


def with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    for name in arguments.keys() & {
        "slurm_options",
        "aligner_settings",
        "feature_settings",
        "matcher_settings",
    }:
        arguments[name] = dict(arguments[name])
    return {"progress": log.isEnabledFor(logging.INFO)} | arguments


@contextmanager
def resumable(output: str, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Keep finished work beside the output until the run succeeds, unless the user named a folder."""
    from mvref.io.outputs.destinations import as_path, reserved

    if "work_dir" in options:
        yield options
        return
    folder = Path(f"{os.path.abspath(as_path(output, 'output'))}.mvref-work")  # noqa: PTH100 (links stay)
    with reserved(folder):
        resumed = os.path.lexists(folder)
        try:
            yield options | {"work_dir": folder}
        except InputError:
            if not resumed:  # a typing mistake must not cost the hours that an earlier run stored
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


def add_shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a page for judging the result by eye")
    parser.add_argument("--overwrite", action="store_true", help="replace the outputs of an earlier run")
    defaults = {field.name: field.default for field in fields(Options)}
    group = parser.add_argument_group("refinement")

    def option(name: str, purpose: str, **settings: Any) -> None:
        default = "" if defaults[name] in (None, False) else f" (default: {defaults[name]})"
        group.add_argument(f"--{name.replace('_', '-')}", help=purpose + default, **settings)

    option("aligner", f"{', '.join(ALIGNERS)}, package.module:Class or a config", metavar="NAME")
    add_settings(group, "aligner")
    option("weights", "the aligner's weights, in place of those it comes with", metavar="FILE")
    option("device", "where networks run, such as cpu or cuda:0", metavar="D")
    option("precision", "of networks: tf32 and bfloat16 are faster on recent GPUs", choices=PRECISIONS)
    option("threads", "how many to use, if not one for each core", metavar="N", type=int)
    option("max_edge", "the longer edge of the working resolution", metavar="PX", type=int)
    option("skip_unreadable", "go on without the images that cannot be read", action="store_true")
    option(
        "max_shift", "the furthest a keypoint moves on each axis, in working pixels", metavar="PX", type=float
    )
    option("rounds", "how often to align and solve, if not the aligner's choice", metavar="N", type=int)
    option("partition", "which edges are kept, if not the aligner's choice", choices=PARTITIONS)
    option("intra_scale", "the scale of the loss within tracks", metavar="PX", type=float)
    option("inter_scale", "the scale of the loss between tracks", metavar="PX", type=float)
    option("constant_flow", "use only the centre of each flow field", action="store_true")
    option("solver", "the least-squares solver", choices=SOLVERS)
    add_resources(group, "the alignment")


def add_memory(group: argparse._ActionsContainer) -> None:
    purpose = "to plan for; decoded photos get a quarter (default: half of what is available)"
    group.add_argument("--memory", metavar="GB", type=float, help=purpose)


def add_resources(group: argparse._ActionsContainer, work: str) -> None:
    add_memory(group)
    group.add_argument(
        "--work-dir", metavar="DIR", help="keep finished work here, for later runs to use again"
    )
    group.add_argument("--slurm", metavar="N", type=int, help=f"spread {work} over N SLURM jobs")
    group.add_argument(
        "--slurm-option",
        dest="slurm_options",
        metavar="KEY=VALUE",
        action="append",
        type=_setting,
        help="an sbatch setting for those jobs, such as partition=gpu; may be repeated",
    )


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    return key, value


def _typed_setting(text: str) -> tuple[str, Any]:
    """The value is JSON, or else text."""
    key, value = _setting(text)
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value
