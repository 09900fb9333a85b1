"""`mvref export`."""

from typing import Any

from mvref.cli.flags import (
    MASKS_HELP,
    MODEL_HELP,
    Commands,
    add_command,
    add_dataset_flags,
    add_resources,
    add_strict,
    conclude,
    resumable,
    warn_if_quiet,
    with_options,
)


def add_to(commands: Commands) -> None:
    export = add_command(
        commands,
        "export",
        _export,
        "write undistorted photos, cameras and points for a splat or NeRF trainer",
    )
    export.add_argument("--images", metavar="DIR", help="the photos, unless the model's layout says where")
    export.add_argument("--model", metavar="MODEL", required=True, help=MODEL_HELP)
    export.add_argument("--output", metavar="DIR", required=True, help="the folder to give the trainer")
    export.add_argument("--masks", metavar="DIR", help=MASKS_HELP)
    add_dataset_flags(export, default_world="keep")
    export.add_argument("--threads", metavar="N", type=int, help="how many to use, if not one for each core")
    export.add_argument("--skip-unreadable", action="store_true", help="leave out photos that cannot be read")
    add_resources(export, "the depth maps")
    add_strict(export)
    export.add_argument("--overwrite", action="store_true", help="replace the output of an earlier run")


def _export(output: str, images: str | None = None, strict: bool = False, **arguments: Any) -> int:
    from mvref.photogrammetry.api.export import export_model

    with resumable(output, with_options(arguments)) as options:
        summary = export_model(images, output=output, **options)
    print(*summary, f"Wrote {output}", sep="\n")
    warn_if_quiet(line for line in summary if line.startswith("Left out") and "as asked" not in line)
    return conclude(summary.verdict, summary.verdict_lines, strict)
