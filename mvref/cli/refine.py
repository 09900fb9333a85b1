"""`mvref refine`."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import mvref
from mvref.cli.flags import Commands, add_command, add_shared_flags, with_options
from mvref.errors import InputError


def add_to(commands: Commands) -> None:
    refine = add_command(
        commands, "refine", _refine, "refine the keypoints of a COLMAP database or of hloc files"
    )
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
    add_shared_flags(refine)


def _refine(images: str, output: str, **arguments: Any) -> None:
    if "database" in arguments and (extra := arguments.keys() & {"matches", "pairs"}):
        raise InputError(f"--{min(extra)} goes with --features, not with --database")
    if "features" in arguments and "matches" not in arguments:
        raise InputError("--features needs --matches")
    if "features" in arguments and "verify" in arguments:
        raise InputError("--no-verify goes with --database; hloc verifies matches itself, later")
    start = time.perf_counter()
    refine: Any = mvref.refine_colmap if "database" in arguments else mvref.refine_hloc
    with _resumable(output, with_options(arguments)) as options:
        result = refine(images, output=output, **options)
    print(replace(result, seconds=time.perf_counter() - start).summary())
    print(f"Wrote {output}" + (f" and {arguments['report']}" if "report" in arguments else ""))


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
