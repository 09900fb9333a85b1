"""`mvref benchmark`: speed and memory, as ratios to baselines measured in the same run."""

import argparse
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from mvref.options import Options


def add_kinds(parser: argparse.ArgumentParser) -> Iterable[argparse.ArgumentParser]:
    """Add the subcommands, and return them. Each is the function of its name in the module `where`."""
    kinds = parser.add_subparsers(dest="kind", required=True)

    def flags(name: str, where: str, purpose: str) -> Any:
        kind = kinds.add_parser(name, help=purpose, argument_default=argparse.SUPPRESS)
        kind.set_defaults(where=where)
        kind.add_argument("--threads", metavar="N", type=int, help="default: one for each core")
        return kind.add_argument

    for name, purpose in (("scene", "beside COLMAP"), ("growth", "on a scene and on ten copies of it")):
        flag = flags(name, "keypoints", f"refine --database, {purpose}")
        flag("--images", metavar="DIR", type=Path, required=True)
    flags("graph", "graph", "partition and solve a synthetic graph")
    flag = flags("reconstruct", "cameras", "mvref reconstruct beside COLMAP")
    flag("--scene", type=Path, required=True, help="a video, photos, or a folder with images/ and truth/")
    flag("--seeds", metavar="N", type=_count, help="default: 3")
    flag = flags("survey", "cameras", "a command's stages on large rendered photos")
    flag("--command", choices=("refine", "reconstruct"), help="default: refine")
    flag("--shape", choices=("grid", "dome"), help="default: grid")
    flag("--photos", metavar="N", type=_count, nargs="+", help="default: 100 1000")
    flag("--width", metavar="PX", type=_count, help="default: 3680, for 10 megapixels")
    flag("--flags", help="for the command, as in --flags='--patches 200'")
    flag("--baseline", metavar="DIR", type=Path, help="another checkout of mvref, to run too")
    flag("--scenes", metavar="DIR", type=Path, help="keep the photos here, for later runs")
    flag = flags("adjustment", "cameras", "the bundle adjustment alone, on a grid")
    flag("--cameras", metavar="N", type=_count, help="default: 10000")
    return kinds.choices.values()


def run(kind: str, where: str, threads: int | None = None, **flags: Any) -> None:
    for row in getattr(import_module(f"{__name__}.{where}"), kind)(Options(threads=threads).workers, **flags):
        print(row, flush=True)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)
