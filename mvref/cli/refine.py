"""`mvref refine`."""

import time
from dataclasses import replace
from typing import Any

import mvref
from mvref.cli.flags import (
    MASKS_HELP,
    MODEL_HELP,
    Commands,
    add_command,
    add_shared_flags,
    add_strict,
    conclude,
    resumable,
    warn_if_quiet,
    with_options,
)
from mvref.errors import InputError
from mvref.photogrammetry.refine.options import INTRINSICS, SHUTTERS, CameraOptions

_ONLY_FOR_CAMERAS = ("intrinsics", "shutter", "masks", "strict", "patches")
_ONLY_FOR_KEYPOINTS = (
    *("matches", "pairs", "verify", "check_photos", "max_shift", "partition", "intra_scale", "inter_scale"),
    *("constant_flow", "solver"),
)
_SPELLINGS = {
    "verify": "--no-verify or --verify-afresh",
    "check_photos": "--no-photo-check",
}


def add_to(commands: Commands) -> None:
    refine = add_command(
        commands, "refine", _refine, "refine cameras, or the keypoints of a COLMAP database or of hloc files"
    )
    refine.add_argument(
        "--images",
        metavar="DIR",
        help="the folder that image names are relative to; optional if a model's layout says where it is",
    )
    source = refine.add_mutually_exclusive_group(required=True)
    source.add_argument("--model", metavar="MODEL", help=MODEL_HELP)
    source.add_argument("--database", metavar="IN.db", help="a COLMAP database with keypoints and matches")
    source.add_argument("--features", metavar="F.h5", help="an hloc feature file")
    refine.add_argument(
        "--output",
        metavar="OUT",
        required=True,
        help="the new database or feature file; for cameras, a folder for a COLMAP model, a .json file, "
        "or .xml or .sfm for a copy of Metashape's or Meshroom's file",
    )
    cameras = refine.add_argument_group("with --model")
    cameras.add_argument(
        "--intrinsics",
        choices=INTRINSICS,
        help="which may change: those that help held-out patches, none, focal lengths, or all "
        f"(default: {CameraOptions.intrinsics})",
    )
    cameras.add_argument(
        "--shutter",
        choices=SHUTTERS,
        help="auto goes by the evidence, and puts a rolling one's poses and motions into rolling/; "
        f"rolling puts them at the top (default: {CameraOptions.shutter})",
    )
    cameras.add_argument(
        "--patches",
        metavar="N",
        type=int,
        help="to cut from each photo (default: up to 1,100; fewer in large sets)",
    )
    cameras.add_argument("--masks", metavar="DIR", help=MASKS_HELP)
    add_strict(cameras)
    keypoints = refine.add_argument_group("with --database or --features")
    keypoints.add_argument("--matches", metavar="M.h5", help="an hloc match file")
    keypoints.add_argument(
        "--pairs", metavar="P.txt", help="the hloc pairs to use (default: all that are stored)"
    )
    verify = keypoints.add_mutually_exclusive_group()
    verify.add_argument(
        "--no-verify", dest="verify", action="store_false", help="change only the database's keypoints"
    )
    verify.add_argument(
        "--verify-afresh",
        dest="verify",
        action="store_const",
        const="afresh",
        help="verify all tentative matches again, in place of keeping the database's verified ones",
    )
    keypoints.add_argument(
        "--no-photo-check",
        dest="check_photos",
        action="store_false",
        help="refine even if the matches do not seem to fit the photos",
    )
    add_shared_flags(refine)


def _refine(output: str, images: str | None = None, **arguments: Any) -> int:
    code = 0
    if "model" in arguments:
        strict = arguments.pop("strict", False)
        _refuse(arguments, _ONLY_FOR_KEYPOINTS, "--database or --features, not with --model")
        with resumable(output, with_options(arguments)) as options:
            result = mvref.refine_model(images, output=output, **options)
        print(result.summary())
        warn_if_quiet(result.kept_lines())
        code = conclude(result.check.verdict, result.check.verdict_lines(), strict)
    elif images is None:
        raise InputError("--database and --features need --images")
    else:
        _refuse(arguments, _ONLY_FOR_CAMERAS, "--model")
        _refine_keypoints(images, output, arguments)
    print(f"Wrote {output}" + (f" and {arguments['report']}" if "report" in arguments else ""))
    return code


def _refuse(arguments: dict[str, Any], names: tuple[str, ...], companion: str) -> None:
    for name in names:
        if name in arguments:
            raise InputError(f"{_SPELLINGS.get(name, '--' + name.replace('_', '-'))} goes with {companion}")


def _refine_keypoints(images: str, output: str, arguments: dict[str, Any]) -> None:
    if "database" in arguments and (extra := arguments.keys() & {"matches", "pairs"}):
        raise InputError(f"--{min(extra)} goes with --features, not with --database")
    if "features" in arguments and "matches" not in arguments:
        raise InputError("--features needs --matches")
    if "features" in arguments and "verify" in arguments:
        raise InputError(f"{_SPELLINGS['verify']} goes with --database; hloc verifies matches itself, later")
    start = time.perf_counter()
    refine: Any = mvref.refine_colmap if "database" in arguments else mvref.refine_hloc
    with resumable(output, with_options(arguments)) as options:
        result = refine(images, output=output, **options)
    print(replace(result, seconds=time.perf_counter() - start).summary())
