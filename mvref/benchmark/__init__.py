"""`mvref benchmark`: speed and memory, as ratios to baselines measured in the same run."""

import argparse
import json
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from mvref.benchmark.measure import Row

VERSION = 1  # of the JSON output
# Each kind's module and function. Only the chosen one is imported, so that --help is instant.
_RUNS = {
    "scene": ("scene", "compare"),
    "growth": ("scene", "growth"),
    "graph": ("graph", "measure"),
    "reconstruct": ("reconstruct", "compare"),
    "survey": ("survey", "commands"),
    "adjustment": ("survey", "adjustment"),
}


def main(argv: Sequence[str]) -> int:
    arguments = vars(_parser().parse_args(argv))
    kind, destination = arguments.pop("kind"), arguments.pop("json")
    module, function = _RUNS[kind]
    rows: list[Row] = getattr(import_module(f"{__name__}.{module}"), function)(**arguments)
    width = max(len(row.name) for row in rows)
    for row in rows:
        print(row.line(width))
    if destination:
        from mvref.io.outputs.file import output_file

        with output_file(destination, overwrite=True, keep=Path.is_file) as draft:
            draft.write_text(json.dumps({"version": VERSION, "rows": [vars(row) for row in rows]}, indent=1))
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mvref benchmark", description="Measure speed and memory.")
    kinds = parser.add_subparsers(dest="kind", required=True)
    scene = kinds.add_parser("scene", help="refine --database and its stages, beside COLMAP")
    growth = kinds.add_parser("growth", help="a scene against several copies of it")
    graph = kinds.add_parser("graph", help="partition and solve a synthetic graph")
    for kind in (scene, growth):
        kind.add_argument("--images", metavar="DIR", type=Path, required=True, help="the photos")
        kind.add_argument("--aligner", default="affine")
    scene.add_argument(
        "--pipeline",
        choices=("colmap", "reconstruct"),
        default="colmap",
        help="whose extraction, matching and mapping, with its defaults (default: %(default)s)",
    )
    scene.add_argument(
        "--sample", type=_count, default=64, help="matches for patchflow (default: %(default)s)"
    )
    growth.add_argument("--copies", type=_count, default=10, help="default: %(default)s")
    graph.add_argument("--views", type=_count, default=1500, help="default: %(default)s")
    graph.add_argument("--tracks", type=_count, default=1_000_000, help="default: %(default)s")
    reconstruct = kinds.add_parser("reconstruct", help="mvref reconstruct beside COLMAP")
    reconstruct.add_argument(
        "--scene",
        metavar="PATH",
        type=Path,
        required=True,
        help="a video, a folder of photos, or a folder with images/ and its true cameras",
    )
    reconstruct.add_argument("--seeds", metavar="N", type=_count, default=3, help="default: %(default)s")
    survey = kinds.add_parser("survey", help="a command's stages on large rendered photos")
    survey.add_argument("--command", choices=("refine", "reconstruct"), default="refine")
    survey.add_argument("--shape", choices=("grid", "dome"), default="grid")
    survey.add_argument("--photos", metavar="N", type=_count, nargs="+", default=[100, 1000])
    survey.add_argument("--width", metavar="PX", type=_count, default=3680, help="default: 10 megapixels")
    survey.add_argument("--flags", default="", help="for the command, as in --flags='--patches 200'")
    survey.add_argument("--baseline", metavar="DIR", type=Path, help="another checkout of mvref, to run too")
    survey.add_argument("--scenes", metavar="DIR", type=Path, help="keep the photos here, for later runs")
    adjustment = kinds.add_parser("adjustment", help="the bundle adjustment alone, on a grid")
    adjustment.add_argument(
        "--cameras", metavar="N", type=_count, default=10_000, help="default: %(default)s"
    )
    for kind in kinds.choices.values():
        kind.add_argument("--threads", metavar="N", type=_count, help="default: one for each core")
        kind.add_argument("--json", metavar="FILE", type=Path, help="also write the figures here")
    return parser
