"""`mvref reconstruct` as users type it, beside pycolmap's defaults.

Run as `python -m mvref.benchmark.reconstruct`, this is a process of that baseline.
"""

import os
import sys
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mvref.benchmark.measure import Row, whole_process
from mvref.benchmark.terrain import write_survey
from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.io.colmap.model import look_for_model, posed_cameras, read_model, write_model
from mvref.io.images.image_set import list_images
from mvref.options import Options
from mvref.photogrammetry.sfm.mapping import incremental_options, run_mapper

_WARM_UP = 6, (320, 240)  # photos, and their size

Cameras = Mapping[str, PosedCamera]


@dataclass(frozen=True)
class _Cost:
    seconds: float
    megabytes: float
    processor_seconds: float  # which other work on the machine disturbs far less; 0 on Windows

    def against(self, other: "_Cost") -> str:
        processor = self.processor_seconds / other.processor_seconds if other.processor_seconds else np.nan
        return f"{self.seconds / other.seconds:.2f} times the time, {processor:.2f} times the CPU time"

    def row(self, name: str, *notes: str) -> Row:
        note = "; ".join([f"{self.processor_seconds:.1f} CPU s", *notes])
        return Row(name, self.seconds, self.megabytes, note)


def compare(scene: Path, seeds: int, threads: int | None) -> list[Row]:
    """Each side matches once, and maps once for each seed. Times are of the first seed, errors are means."""
    workers = Options(threads=threads).workers
    source = scene / "images" if (scene / "images").is_dir() else scene
    truth = _truth(scene)
    with tempfile.TemporaryDirectory(prefix="mvref-") as temporary:
        scratch = Path(temporary)
        write_survey(scratch / "warm-up", "grid", *_WARM_UP, workers)  # the first run may compile
        _reconstruct(scratch / "warm-up" / "images", scratch / "warm-up" / "out", workers)
        costs, ours = [], []
        for seed in range(seeds):
            costs.append(_reconstruct(source, scratch / "ours", workers, "--seed", seed, "--overwrite"))
            ours.append(_cameras(scratch / "ours" / "sparse" / "0"))

        photos, database = scratch / "ours" / "images" if scene.is_file() else source, scratch / "colmap.db"
        matching = _process("match", scene, photos, database, workers, module=__name__)
        mappings = [
            _process("map", database, scratch / str(seed), seed, workers, module=__name__)
            for seed in range(seeds)
        ]
        theirs = [_cameras(scratch / str(seed)) for seed in range(seeds)]
        count = len(list_images(photos))
    colmap = _Cost(
        matching.seconds + mappings[0].seconds,
        max(matching.megabytes, mappings[0].megabytes),
        matching.processor_seconds + mappings[0].processor_seconds,
    )
    return [
        colmap.row("COLMAP", _quality(theirs, truth, count)),
        costs[0].row("mvref reconstruct", _quality(ours, truth, count), costs[0].against(colmap)),
    ]


def _process(*arguments: object, module: str = "mvref") -> _Cost:
    before = os.times()
    seconds, megabytes = whole_process(*arguments, module=module)
    after = os.times()
    used = after.children_user + after.children_system - before.children_user - before.children_system
    return _Cost(seconds, megabytes, used)


def _reconstruct(source: Path, output: Path, threads: int, *flags: object) -> _Cost:
    return _process("reconstruct", "--images", source, "--output", output, "--threads", threads, *flags)


def _truth(scene: Path) -> Cameras:
    return _cameras(scene / "truth")


def _cameras(model: Path) -> Cameras:
    return posed_cameras(read_model(model)) if model.is_dir() and look_for_model(model) else {}


def _quality(runs: Sequence[Cameras], truth: Cameras, photos: int) -> str:
    placed = f"placed {', '.join(str(len(found)) for found in runs)} of {photos}"
    errors = [pose_errors(found, truth) for found in runs if len(found.keys() & truth.keys()) >= MIN_CAMERAS]
    if not errors:
        return placed
    rotation, position = np.mean([(error.rotation_deg, error.position_ppm) for error in errors], axis=0)
    return f"{placed}; rotation error {rotation:.4f} degrees, position error {position:,.0f} ppm"


def colmap_database(
    database: Path, folder: Path, groups: Sequence[Sequence[str]] | None, threads: int, is_video: bool = False
) -> None:
    """pycolmap's defaults. Each of `groups` shares a camera; with None, COLMAP decides."""
    extraction = pycolmap.FeatureExtractionOptions(num_threads=threads)
    mode = pycolmap.CameraMode.AUTO if groups is None else pycolmap.CameraMode.SINGLE
    for names in groups or [list_images(folder)]:
        pycolmap.extract_features(
            database, folder, list(names), camera_mode=mode, extraction_options=extraction
        )
    match = pycolmap.match_sequential if is_video else pycolmap.match_exhaustive
    match(database, matching_options=pycolmap.FeatureMatchingOptions(num_threads=threads))


def _match_with_colmap(scene: str, photos: str, database: str, threads: str) -> None:
    """With the cameras shared as the ground truth has them, and one for a video."""
    by_camera = defaultdict(list)
    for name, posed in sorted(_truth(Path(scene)).items()):
        by_camera[posed.camera].append(name)
    is_video = Path(scene).is_file()
    groups = [list_images(photos)] if is_video else list(by_camera.values()) or None
    colmap_database(Path(database), Path(photos), groups, int(threads), is_video)


def _map_with_colmap(database: str, output: str, seed: str, threads: str) -> None:
    if models := run_mapper(Path(database), incremental_options(int(seed), int(threads))):
        write_model(models[0], Path(output))


if __name__ == "__main__":
    pycolmap.logging.minloglevel = 2
    (_match_with_colmap if sys.argv[1] == "match" else _map_with_colmap)(*sys.argv[2:])
