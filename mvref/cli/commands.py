"""The `mvref` command. Each subcommand imports what it needs, so that `--help` is instant."""

import argparse
import gc
import logging
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import mvref
from mvref.aligners import ALIGNERS
from mvref.errors import InputError
from mvref.options import PARTITIONS, SOLVERS, Options


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 2 for bad input, 1 if the machine failed and 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with _terminal():
            if words[:1] == ["benchmark"]:
                from mvref.benchmark import main as benchmark

                return benchmark(words[1:])
            arguments = vars(_parser().parse_args(words))
            if arguments.pop("version", False):
                print(f"mvref {mvref.__version__}")
            elif "run" in arguments:
                arguments.pop("run")(**arguments)
            else:
                _parser().error("choose a command")
            return 0
    except InputError as error:
        return _fail(2, f"error: {error}")
    except OSError as error:
        return _fail(1, f"failed: {error}")
    except MemoryError:
        return _fail(1, "failed: out of memory")
    except KeyboardInterrupt:
        return _fail(130, "interrupted; the same command carries on from the finished work")


def run() -> None:
    """`main` as a process. numba makes so many lasting objects that collecting them costs half a second."""
    gc.set_threshold(200_000)
    code = main()
    gc.freeze()
    sys.exit(code)


def _refine(images: str, output: str, **arguments: Any) -> None:
    if "database" in arguments and (extra := arguments.keys() & {"matches", "pairs"}):
        raise InputError(f"--{min(extra)} goes with --features, not with --database")
    if "features" in arguments and "matches" not in arguments:
        raise InputError("--features needs --matches")
    if "features" in arguments and "verify" in arguments:
        raise InputError("--no-verify goes with --database; hloc verifies matches itself, later")
    start = time.perf_counter()
    refine: Any = mvref.refine_colmap if "database" in arguments else mvref.refine_hloc
    with _resumable(output, _with_options(arguments)) as options:
        result = refine(images, output=output, **options)
    print(replace(result, seconds=time.perf_counter() - start).summary())
    print(f"Wrote {output}" + (f" and {arguments['report']}" if "report" in arguments else ""))


def _reconstruct(**arguments: Any) -> None:
    from mvref.api.reconstruct import reconstruct

    reconstruct(**_with_options(arguments))


def _demo(output: str) -> None:
    from mvref.cli.demo import run_demo

    run_demo(output)


def _with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    if "slurm_options" in arguments:
        arguments["slurm_options"] = dict(arguments["slurm_options"])
    return {"progress": True} | arguments


@contextmanager
def _resumable(output: str, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Keep finished work beside the output until the run succeeds, unless the user named a folder."""
    from mvref.io.outputs import as_path, writable_folder

    if "work_dir" in options:
        yield options
        return
    folder = Path(f"{as_path(output, 'output')}.mvref-work")
    resumed = os.path.lexists(folder)
    with writable_folder(folder.parent):
        try:
            yield options | {"work_dir": folder}
        except InputError:
            if not resumed:  # a typing mistake must not cost the hours that an earlier run stored
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _terminal() -> Iterator[None]:
    """Show our messages, print any file name, and let a polite kill clean up as Ctrl-C does."""
    with suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log, handler = logging.getLogger("mvref"), logging.StreamHandler()
    level, in_charge = log.level, threading.current_thread() is threading.main_thread()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_charge else None
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def _fail(code: int, message: str) -> int:
    print(f"mvref: {message}", file=sys.stderr)
    return code


def _parser() -> argparse.ArgumentParser:
    """A flag that is not given stays out of the result, so that the function's own default applies."""
    style: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
    parser = argparse.ArgumentParser(
        "mvref", description="Make keypoints sub-pixel accurate before reconstruction.", **style
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, run: object, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", **style
        )
        added.set_defaults(run=run)
        return added

    demo = command("demo", _demo, "refine a stereo pair with known truth, and show the gain")
    demo.add_argument("--output", metavar="DIR", default="mvref-demo", help="default: %(default)s")

    refine = command("refine", _refine, "refine the keypoints of a COLMAP database or of hloc files")
    refine.add_argument(
        "--images", metavar="DIR", required=True, help="the folder that image names are relative to"
    )
    source = refine.add_mutually_exclusive_group(required=True)
    source.add_argument("--database", metavar="IN.db", help="a COLMAP database with keypoints and matches")
    source.add_argument("--features", metavar="F.h5", help="an hloc feature file")
    refine.add_argument("--matches", metavar="M.h5", help="an hloc match file")
    refine.add_argument(
        "--pairs", metavar="P.txt", help="the hloc pairs to use (default: all that are stored)"
    )
    refine.add_argument("--output", metavar="FILE", required=True, help="the new database or feature file")
    refine.add_argument(
        "--no-verify", dest="verify", action="store_false", help="keep the database's stored verification"
    )
    _add_shared_flags(refine)

    reconstruct = command(
        "reconstruct", _reconstruct, "build a COLMAP model on refined keypoints from a folder of photos"
    )
    reconstruct.add_argument("--images", metavar="DIR", required=True, help="the photos; subfolders count")
    reconstruct.add_argument(
        "--output", metavar="DIR", required=True, help="for the model, a PLY and a report"
    )
    reconstruct.add_argument(
        "--feature",
        metavar="NAME",
        default="sift",
        help="such as aliked, disk or superpoint (default: %(default)s)",
    )
    _add_shared_flags(reconstruct)

    command("benchmark", None, "time each stage of a refinement beside its baselines")
    return parser


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="write a page for judging the result by eye")
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    defaults = {field.name: field.default for field in fields(Options)}
    group = parser.add_argument_group("refinement")

    def option(name: str, purpose: str, **settings: Any) -> None:
        default = "" if defaults[name] in (None, False) else f" (default: {defaults[name]})"
        group.add_argument(f"--{name.replace('_', '-')}", help=purpose + default, **settings)

    option("aligner", f"one of {', '.join(ALIGNERS)}", metavar="NAME")
    option("weights", "the aligner's weights, in place of those it comes with", metavar="FILE")
    option("device", "where networks run, such as cpu or cuda:0", metavar="D")
    option("threads", "how many to use, if not one for each core", metavar="N", type=int)
    option("max_edge", "the longer edge of the working resolution", metavar="PX", type=int)
    option("skip_unreadable", "leave the keypoints of unreadable images alone", action="store_true")
    option(
        "max_shift", "the furthest a keypoint moves on each axis, in working pixels", metavar="PX", type=float
    )
    option("rounds", "how often to align and solve, if not the aligner's choice", metavar="N", type=int)
    option("partition", "which edges are kept, if not the aligner's choice", choices=PARTITIONS)
    option("intra_scale", "the scale of the loss within tracks", metavar="PX", type=float)
    option("inter_scale", "the scale of the loss between tracks", metavar="PX", type=float)
    option("constant_flow", "use only the centre of each flow field", action="store_true")
    option("solver", "the least-squares solver", choices=SOLVERS)
    option("work_dir", "keep the flows here, for later runs to use again", metavar="DIR")
    option("slurm", "spread the alignment over N SLURM jobs", metavar="N", type=int)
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
