"""`mvref reconstruct`."""

from pathlib import Path
from typing import Any

from mvref.cli.flags import (
    MASKS_HELP,
    Commands,
    add_command,
    add_dataset_flags,
    add_settings,
    add_shared_flags,
    add_strict,
    conclude,
    warn_if_quiet,
    with_options,
)
from mvref.errors import BadModelError
from mvref.photogrammetry.sfm.options import CHOICES, ReconstructOptions


def add_to(commands: Commands) -> None:
    parser = add_command(
        commands, "reconstruct", _reconstruct, "turn a video or a folder of photos into cameras and a dataset"
    )
    parser.add_argument(
        "--images",
        metavar="DIR_OR_VIDEO",
        required=True,
        help="a video, or a folder of photos and videos; subfolders count",
    )
    parser.add_argument(
        "--output", metavar="DIR", required=True, help="for the model, a dataset for trainers and a report"
    )
    parser.add_argument("--masks", metavar="DIR", help=MASKS_HELP)

    def option(name: str, purpose: str, **settings: Any) -> None:
        default = getattr(ReconstructOptions, name)
        text = purpose if default is None else f"{purpose} (default: {default})"
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, choices=CHOICES.get(name), **settings)

    option(
        "frames", "how many to take from the videos, if not by how far the view moves", metavar="N", type=int
    )
    option("feature", "such as aliked, disk or superpoint", metavar="NAME")
    add_settings(parser, "feature")
    option(
        "matcher",
        "nearest, lightglue (for aliked, disk, superpoint and xfeat), package.module:Class or a config",
        metavar="NAME",
    )
    add_settings(parser, "matcher")
    option("pairs", "which photos are matched; auto is sequential for videos, and retrieval beyond 12 photos")
    option("camera", "which photos share one; auto goes by EXIF, size and folder")
    option("camera_model", "a lens model of COLMAP's to keep to, such as OPENCV_FISHEYE", metavar="NAME")
    option("mapper", "COLMAP's mapper; each falls back on another if it leaves photos out")
    option("shutter", "auto puts a rolling one's cameras into sparse/rolling, and rolling into sparse/0")
    option("seed", "of the mapper's random choices", metavar="N", type=int)
    add_dataset_flags(parser, "auto")
    add_strict(parser)
    add_shared_flags(parser)


def _reconstruct(strict: bool = False, **arguments: Any) -> int:
    from mvref.io.scene import name_some
    from mvref.photogrammetry.reconstruct.api import reconstruct

    result = reconstruct(**with_options(arguments))
    print(result.summary())
    left_out = [f"Not in the largest model: {name_some(result.unplaced)}."] if result.unplaced else []
    warn_if_quiet(left_out)
    out = Path(arguments["output"])
    report = arguments.get("report", out / "report.html")
    written = out / "sparse" / "0", out / "points.ply", result.dataset
    print(f"Wrote {', '.join(str(path) for path in written if path)} and {report}")
    code = conclude(result.verdict, result.doubts, strict)
    if result.dataset is None:
        raise BadModelError(
            f"no dataset was written, as the verdict is bad. {report} shows where the model fails. Add "
            "photos in between and run this again, or try --feature aliked. --keep-bad writes it anyway."
        )
    return code
