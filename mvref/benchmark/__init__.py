"""`mvref benchmark`: speed and memory, as ratios to baselines measured in the same run."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mvref.aligners import ALIGNERS

VERSION = 1  # of the JSON output


def main(argv: Sequence[str]) -> int:
    arguments = vars(_parser().parse_args(argv))
    kind, destination = arguments.pop("kind"), arguments.pop("json")
    from mvref.benchmark import graph, scene

    runs: dict[str, Any] = {"scene": scene.compare, "growth": scene.growth, "graph": graph.measure}
    rows = runs[kind](**arguments)
    width = max(len(row.name) for row in rows)
    for row in rows:
        print(row.line(width))
    if destination:
        from mvref.io.atomic import atomic_output

        with atomic_output(destination) as draft:
            draft.write_text(json.dumps({"version": VERSION, "rows": [vars(row) for row in rows]}, indent=1))
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mvref benchmark", description="Measure speed and memory.")
    kinds = parser.add_subparsers(dest="kind", required=True)
    scene = kinds.add_parser("scene", help="each stage and the whole process, beside three baselines")
    growth = kinds.add_parser("growth", help="a scene against several copies of it")
    graph = kinds.add_parser("graph", help="partition and solve a synthetic graph")
    for kind in (scene, growth):
        kind.add_argument("--images", metavar="DIR", type=Path, required=True, help="the photos")
        kind.add_argument("--aligner", choices=ALIGNERS, default="affine")
    scene.add_argument(
        "--sample", type=_count, default=64, help="matches for patchflow (default: %(default)s)"
    )
    growth.add_argument("--copies", type=_count, default=10, help="default: %(default)s")
    graph.add_argument("--views", type=_count, default=1500, help="default: %(default)s")
    graph.add_argument("--tracks", type=_count, default=1_000_000, help="default: %(default)s")
    for kind in (scene, growth, graph):
        kind.add_argument("--threads", metavar="N", type=_count, help="default: one for each core")
        kind.add_argument("--json", metavar="FILE", type=Path, help="also write the figures here")
    return parser
