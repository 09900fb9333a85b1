"""The subcommands: their files' flags, and what they print. Each imports its work only when it runs."""

import argparse
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import mvref
from mvref import benchmark
from mvref.cli.flags import STYLE, add_options, add_verbosity
from mvref.errors import BadModelError, InputError
from mvref.options import Options
from mvref.photogrammetry.options import CheckOptions, ExportOptions
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.sfm.options import ReconstructOptions

log = logging.getLogger(__name__)

# The flags that several commands take and that are no options: (metavar, help). No metavar marks a switch.
_SHARED = {
    "images": ("DIR", "the folder that image names are relative to, unless a model's layout says where"),
    "model": (
        "MODEL",
        "cameras: a COLMAP model, a project's folder, a transforms.json, or those of Metashape, RealityScan, "
        "Meshroom, LLFF or 3D Scanner App",
    ),
    "masks": (
        "DIR",
        "a folder with NAME.png for each photo, in which black marks what to ignore, or 'none' "
        "(default: masks found near the photos)",
    ),
    "report": ("FILE.html", "write a page for judging the result by eye"),
    "overwrite": (None, "replace the outputs of an earlier run"),
    "strict": (None, "exit with 3 unless the verdict on the cameras is good"),
}


def parser() -> argparse.ArgumentParser:
    """The parsed `run` is to be called with the other flags that were given, as keywords."""
    top = argparse.ArgumentParser("mvref", description="Sub-pixel cameras and keypoints.", **STYLE)
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, run: Callable[..., int | None], purpose: str) -> argparse.ArgumentParser:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        added = commands.add_parser(name, help=purpose, description=sentence, **STYLE)
        added.set_defaults(run=run)
        add_verbosity(added)
        return added

    demo = command("demo", _demo, "refine keypoints and cameras with known truth, and show the gain")
    demo.add_argument("--output", metavar="DIR", default="mvref-demo", help="default: %(default)s")

    _add_refine(command("refine", _refine, "refine cameras, or the keypoints of a COLMAP database or hloc"))

    check = command("check", _check, "judge how well cameras fit their photos, changing nothing")
    _add(check, "model", required=True)
    check.add_argument("--against", metavar="OTHER", help="other cameras for these photos, to compare with")
    check.add_argument("--json", metavar="FILE", help="write the verdicts and figures for programs to read")
    _add(check, "images", "masks", "report", "overwrite", "strict")
    add_options(check, CheckOptions)

    export = command("export", _export, "write undistorted photos, cameras and points for splat trainers")
    _add(export, "model", required=True)
    export.add_argument("--output", metavar="DIR", required=True, help="the folder to give the trainer")
    _add(export, "images", "masks", "overwrite", "strict")
    add_options(export, ExportOptions)

    build = command("reconstruct", _reconstruct, "make cameras and a dataset from a video or from photos")
    build.add_argument("--images", metavar="DIR_OR_VIDEO", required=True, help="subfolders count too")
    build.add_argument("--output", metavar="DIR", required=True, help="for the model, dataset and report")
    _add(build, "masks", "report", "overwrite", "strict")
    add_options(build, ReconstructOptions, without=Options.declared())
    add_options(build.add_argument_group("refinement"), Options)

    timing = command("benchmark", benchmark.run, "time the commands beside their baselines")
    for kind in benchmark.add_kinds(timing):
        add_verbosity(kind)
    return top


def _add(group: argparse._ActionsContainer, *names: str, **settings: Any) -> None:
    for name in names:
        metavar, text = _SHARED[name]
        kind: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_true"}
        group.add_argument(f"--{name}", help=text, **kind, **settings)


def _add_refine(refine: argparse.ArgumentParser) -> None:
    source = refine.add_mutually_exclusive_group(required=True)
    _add(source, "model")
    source.add_argument("--database", metavar="IN.db", help="a COLMAP database with keypoints and matches")
    source.add_argument("--features", metavar="F.h5", help="an hloc feature file")
    refine.add_argument(
        "--output",
        metavar="OUT",
        required=True,
        help="the new database or feature file; for cameras, a folder for a COLMAP model, a .json file, "
        "or .xml or .sfm for a copy of Metashape's or Meshroom's file",
    )
    _add(refine, "images", "report", "overwrite")
    add_options(refine, Options, without=Options.declared().keys() - CameraOptions.declared().keys())

    cameras = refine.add_argument_group("with --model")
    _add(cameras, "masks", "strict")
    add_options(cameras, CameraOptions, without=Options.declared())

    keypoints = refine.add_argument_group("with --database or --features")
    flag = keypoints.add_argument
    flag("--matches", metavar="M.h5", help="an hloc match file")
    flag("--pairs", metavar="P.txt", help="the hloc pairs to use (default: all that are stored)")
    text = "refine even if the matches do not seem to fit the photos"
    flag("--no-photo-check", dest="check_photos", action="store_false", help=text)
    flag = keypoints.add_mutually_exclusive_group().add_argument
    flag("--no-verify", dest="verify", action="store_false", help="change only the database's keypoints")
    text = "verify all tentative matches again, in place of keeping the database's verified ones"
    flag("--verify-afresh", dest="verify", action="store_const", const="afresh", help=text)
    add_options(keypoints, Options, without=CameraOptions.declared())
    refine.set_defaults(for_cameras=cameras._group_actions, for_keypoints=keypoints._group_actions)


def _demo(output: str) -> None:
    from mvref.cli.demo import run_demo

    run_demo(output)


def _refine(output: str, for_cameras: list[Any], for_keypoints: list[Any], **given: Any) -> int:
    """`for_cameras` and `for_keypoints` are the flags that go with only one kind of input."""
    has_model, images = "model" in given, given.pop("images", None)
    others, owner = (for_keypoints, "--database or --features") if has_model else (for_cameras, "--model")
    if wrong := [flag.option_strings[0] for flag in others if flag.dest in given]:
        raise InputError(f"{' or '.join(wrong)} goes with {owner}")
    code = (_refine_cameras if has_model else _refine_keypoints)(images, output, **given)
    print(f"Wrote {output}" + (f" and {given['report']}" if "report" in given else ""))
    return code


def _refine_cameras(images: str | None, output: str, strict: bool = False, **given: Any) -> int:
    with _resumable(output, given) as options:
        result = mvref.refine_model(images, output=output, **options)
    print(result.summary())
    _warn_if_quiet(result.kept_lines())
    return _exit_code(result.check.verdict, result.check.verdict_lines(), strict)


def _refine_keypoints(images: str | None, output: str, **given: Any) -> int:
    if images is None:
        raise InputError("--database and --features need --images")
    if "database" in given and (extra := given.keys() & {"matches", "pairs"}):
        raise InputError(f"--{min(extra)} goes with --features, not with --database")
    if "features" in given and "matches" not in given:
        raise InputError("--features needs --matches")
    if "features" in given and "verify" in given:
        raise InputError("--no-verify or --verify-afresh goes with --database; hloc verifies matches later")
    start = time.perf_counter()
    refine: Any = mvref.refine_colmap if "database" in given else mvref.refine_hloc
    with _resumable(output, given) as options:
        result = refine(images, output=output, **options)
    print(replace(result, seconds=time.perf_counter() - start).summary())
    return 0


def _check(images: str | None = None, strict: bool = False, **given: Any) -> int:
    result = mvref.check_model(images, progress=_is_talking(), **given)
    print(result.summary())
    if written := [given[flag] for flag in ("json", "report") if flag in given]:
        print(f"Wrote {' and '.join(written)}")
    return _exit_code(result.verdict, result.verdict_lines(), strict)


def _export(output: str, images: str | None = None, strict: bool = False, **given: Any) -> int:
    with _resumable(output, given) as options:
        summary = mvref.export_model(images, output=output, **options)
    print(*summary, f"Wrote {output}", sep="\n")
    _warn_if_quiet(line for line in summary if line.startswith("Left out") and "as asked" not in line)
    return _exit_code(summary.verdict, summary.verdict_lines, strict)


def _reconstruct(strict: bool = False, **given: Any) -> int:
    from mvref.io.scene import name_some

    result = mvref.reconstruct(progress=_is_talking(), **given)
    print(result.summary())
    if result.unplaced:
        _warn_if_quiet([f"Not in the largest model: {name_some(result.unplaced)}."])
    out = Path(given["output"])
    report = given.get("report", out / "report.html")
    written = out / "sparse" / "0", out / "points.ply", result.dataset
    print(f"Wrote {', '.join(str(path) for path in written if path)} and {report}")
    code = _exit_code(result.verdict, result.doubts, strict)
    if result.dataset is None:
        raise BadModelError(
            f"no dataset was written, as the verdict is bad. {report} shows where the model fails. Add "
            "photos in between and run this again, or try --feature aliked. --keep-bad writes it anyway."
        )
    return code


def _is_talking() -> bool:
    return log.isEnabledFor(logging.INFO)


def _warn_if_quiet(lines: Iterable[str]) -> None:
    """Repeat the sentences of a printed summary that --quiet must not hide."""
    for line in () if _is_talking() else lines:
        log.warning("%s", line)


def _exit_code(verdict: str, doubts: Iterable[str], strict: bool) -> int:
    if verdict == "good":
        return 0
    _warn_if_quiet(doubts)
    return 3 if strict else 0


@contextmanager
def _resumable(output: str, given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options, with a folder beside the output that keeps finished work until the run succeeds."""
    from mvref.io.outputs.destinations import as_path, reserved

    options = {"progress": _is_talking()} | given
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
