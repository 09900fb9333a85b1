"""`mvref reconstruct`."""

from typing import Any

from mvref.cli.flags import Commands, add_command, add_shared_flags, with_options


def add_to(commands: Commands) -> None:
    reconstruct = add_command(
        commands,
        "reconstruct",
        _reconstruct,
        "build a COLMAP model on refined keypoints from a folder of photos",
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
    add_shared_flags(reconstruct)


def _reconstruct(**arguments: Any) -> None:
    from mvref.api.reconstruct import reconstruct

    reconstruct(**with_options(arguments))
