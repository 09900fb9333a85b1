"""The flags of every subcommand. Those of options come from their declarations. Nothing heavy is imported."""

import argparse
import json
import logging
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

from mvref import benchmark
from mvref.options import Options, types_of
from mvref.photogrammetry.options import CheckOptions, ExportOptions
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.sfm.options import ReconstructOptions

# A flag that is not given stays out of the result, so that the function's default applies.
_STYLE: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
# The flags that are no options, with their metavars and help. A switch has no metavar.
_FLAGS = {
    "images": ("DIR", "the photos, unless a model's layout says where they are"),
    "model": ("MODEL", "a project's folder, a COLMAP model, a transforms.json, or another program's cameras"),
    "against": ("OTHER", "other cameras for these photos, to compare with"),
    "database": ("IN.db", "a COLMAP database with keypoints and matches"),
    "features": ("F.h5", "an hloc feature file"),
    "matches": ("M.h5", "an hloc match file"),
    "pairs": ("P.txt", "the hloc pairs to use (default: all that are stored)"),
    "masks": ("DIR", "NAME.png for each photo, black where to ignore it; or 'none' (default: those nearby)"),
    "output": ("DIR", "the folder to write"),
    "json": ("FILE", "write the verdicts and figures for programs to read"),
    "report": ("FILE.html", "write a page for judging the result by eye"),
    "overwrite": (None, "replace the outputs of an earlier run"),
    "strict": (None, "exit with 3 unless the verdict on the cameras is good"),
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("mvref", description="Sub-pixel cameras and keypoints.", **_STYLE)
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", dest="subcommand")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        _add_verbosity(added := commands.add_parser(name, help=purpose, description=purpose, **_STYLE))
        return added

    demo = command("demo", "refine keypoints and cameras with known truth, and show the gain")
    _add(demo, "output", default="mvref-demo", help="default: %(default)s")

    _add_refine(command("refine", "refine cameras, or the keypoints of a COLMAP database or of hloc files"))

    check = command("check", "judge how well cameras fit their photos, changing nothing")
    _add(check, "model", required=True)
    _add(check, "images", "against", "masks", "json", "report", "overwrite", "strict")
    _add_options(check, CheckOptions)

    export = command("export", "write undistorted photos, cameras and points for a splat or NeRF trainer")
    _add(export, "model", "output", required=True)
    _add(export, "images", "masks", "overwrite", "strict")
    _add_options(export, ExportOptions)

    build = command("reconstruct", "make cameras and a dataset from a video or a folder of photos")
    _add(build, "images", required=True, metavar="DIR_OR_VIDEO", help="photos and videos, in subfolders too")
    _add(build, "output", required=True)
    _add(build, "masks", "report", "overwrite", "strict")
    _add_options(build, ReconstructOptions, without=Options.declared())
    _add_options(build.add_argument_group("refinement"), Options)

    for kind in benchmark.add_kinds(command("benchmark", "time the commands beside their baselines")):
        _add_verbosity(kind)
    return top


def _add_refine(refine: argparse.ArgumentParser) -> None:
    _add(refine.add_mutually_exclusive_group(required=True), "model", "database", "features")
    text = "a database or feature file; for cameras a folder, a .json file, or a copy of an .xml or .sfm file"
    _add(refine, "output", required=True, metavar="OUT", help=text)
    _add(refine, "images", "report", "overwrite")
    _add_options(refine, Options, without=Options.declared().keys() - CameraOptions.declared().keys())

    _add(cameras := refine.add_argument_group("with --model"), "masks", "strict")
    _add_options(cameras, CameraOptions, without=Options.declared())

    _add(keypoints := refine.add_argument_group("with --database or --features"), "matches", "pairs")
    text = "refine even if the matches do not seem to fit the photos"
    keypoints.add_argument("--no-photo-check", dest="check_photos", action="store_false", help=text)
    flag = keypoints.add_mutually_exclusive_group().add_argument
    flag("--no-verify", dest="verify", action="store_false", help="change only the database's keypoints")
    text = "verify all tentative matches again, in place of keeping the database's verified ones"
    flag("--verify-afresh", dest="verify", action="store_const", const="afresh", help=text)
    _add_options(keypoints, Options, without=CameraOptions.declared())
    refine.set_defaults(groups=(cameras, keypoints))


def _add(group: argparse._ActionsContainer, *names: str, **settings: Any) -> None:
    for name in names:
        metavar, text = _FLAGS[name]
        kind: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_true"}
        group.add_argument(f"--{name}", **{**kind, "help": text, **settings})


def _add_options(group: argparse._ActionsContainer, of: type[Options], without: Collection[str] = ()) -> None:
    """Add a flag for each option that has a help text."""
    for name, declared in of.declared().items():
        if name in without or not (text := declared.metadata.get("help")):
            continue
        kind, flag = types_of(declared)[0], f"--{name.replace('_', '-')}"
        if kind is bool:
            group.add_argument(flag, action="store_true", help=text)
        elif kind is dict:  # one setting at a time, so the flag is singular
            group.add_argument(flag[:-1], dest=name, action=_AddSetting, metavar="KEY=VALUE", help=text)
        else:
            text += "" if declared.default is None else f" (default: {declared.default})"
            metavar, choices = declared.metadata["metavar"], declared.metadata["choices"]
            group.add_argument(flag, type=kind, metavar=metavar, choices=choices, help=text)


def _add_verbosity(parser: argparse.ArgumentParser) -> None:
    flag = partial(parser.add_mutually_exclusive_group().add_argument, dest="level", action="store_const")
    flag("--quiet", const=logging.WARNING, help="print only warnings and errors")
    flag("--verbose", const=logging.DEBUG, help="also print each stage's counts, costs and times")


class _AddSetting(argparse.Action):
    """Gathers KEY=VALUE into a dict. A value is JSON, or else text; for sbatch it is always text."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, *_: Any) -> None:
        key, equals, value = text.partition("=")
        if not key or not equals:
            raise argparse.ArgumentError(self, f"expected KEY=VALUE, not {text!r}")
        with suppress(ValueError):
            value = value if self.dest == "slurm_options" else json.loads(value)
        vars(namespace).setdefault(self.dest, {})[key] = value
