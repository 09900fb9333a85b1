"""The commands on surveys of large photos, stage by stage; and the adjustment alone on many more cameras."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mvref.benchmark.measure import Row, logged_process, own_peak, timed
from mvref.benchmark.terrain import ground_points, survey_cameras, write_survey
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, read_model
from mvref.io.images.image_set import ImageSet, list_images
from mvref.options import Options
from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.triangulation import refit_points
from mvref.photogrammetry.refine.intrinsics import Calibration
from mvref.resolution import Size
from mvref.threads import Threads

_STAGE = re.compile(r"Stage ([\w ]+): ([\d.]+) s, ([\d.]+) CPU s, (\d+) photos decoded")
_WARM_UP = 9, (640, 480)
_DECODED = 24  # photos, by which the floor is measured
_POINTS, _NEAREST, _NOISE = 40, 30, 0.1  # for each camera; the cameras that may see them; pixels


def commands(
    command: str,
    shape: str,
    photos: list[int],
    width: int,
    flags: str,
    baseline: Path | None,
    scenes: Path | None,
    threads: int | None,
) -> list[Row]:
    if min(photos) < _WARM_UP[0] or width < _WARM_UP[1][0]:
        raise InputError(f"a survey needs {_WARM_UP[0]} photos, {_WARM_UP[1][0]} pixels wide")
    if baseline is not None and not (baseline / "mvref").is_dir():
        raise InputError(f"{baseline}: this is not a checkout of mvref")
    workers, rows, first = Options(threads=threads).workers, list[Row](), None
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:

        def scene(count: int, size: Size) -> Path:
            folder = (scenes or Path(scratch)).absolute() / f"{shape}-{count}-{size[0]}"
            if not (folder / "start").is_dir():
                write_survey(folder, shape, count, size, workers)
            return folder

        for checkout in {None, baseline}:  # the first run compiles
            _run(command, scene(*_WARM_UP), [], workers, checkout)
        for count in photos:
            folder = scene(count, (width, width * 3 // 4))
            floor = _decoding(folder / "images", workers)
            whole, log = _run(command, folder, ["--verbose", *flags.split()], workers, None)
            note = f"{whole.seconds / floor:.1f} floors; {whole.note}"
            if first is not None:
                note += f"; {whole.seconds / first.seconds:.1f} times the time of {photos[0]:,}"
            rows.append(Row(f"{count:,} photos: decoding each once", floor, note="the floor"))
            rows += [replace(whole, note=note), *_stages(log, floor, count, whole.seconds, workers)]
            if baseline is not None:
                other = _run(command, folder, flags.split(), workers, baseline)[0]
                note = f"{other.note}; ours takes {whole.seconds / other.seconds:.2f} of its time"
                rows.append(replace(other, name="the baseline", note=note))
            first = first or whole
    return rows


def _run(command: str, scene: Path, flags: list[str], threads: int, checkout: Path | None) -> tuple[Row, str]:
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        output, start = Path(scratch) / "out", ["--model", scene / "start"] * (command == "refine")
        arguments = ["--images", scene / "images", *start, "--output", output, "--threads", threads, *flags]
        seconds, megabytes, log = logged_process(command, *arguments, folder=checkout)
        found = posed_cameras(read_model(output if start else output / "sparse" / "0"))
    truth = {
        name: posed for name, posed in posed_cameras(read_model(scene / "truth")).items() if name in found
    }
    errors, between = pose_errors(found, truth), 1000 * _neighbour_rotation_error(found, truth)
    note = (
        f"{len(found):,} cameras, {errors.position_ppm:.0f} ppm and {1000 * errors.rotation_deg:.2f} mdeg off"
    )
    return Row(f"mvref {command}", seconds, megabytes, f"{note}, {between:.2f} between neighbours"), log


def _neighbour_rotation_error(found: Mapping[str, PosedCamera], truth: Mapping[str, PosedCamera]) -> float:
    """Mean, in degrees. Unlike the error in the world, it does not grow with the size of the survey."""
    world_rotations = [truth[name].rotation.T @ found[name].rotation for name in sorted(truth)]
    return float(
        np.degrees(np.mean([pycolmap.Rotation3d(a @ b.T).angle() for a, b in pairwise(world_rotations)]))
    )


def _decoding(folder: Path, threads: int) -> float:
    """The seconds to decode every photo in colour."""
    names = list_images(folder)
    photos, some = ImageSet.in_folder(folder, names), names[:_DECODED]
    seconds = timed(lambda: Threads(threads).map(lambda name: photos.read(name, color=True).shape, some))
    return seconds * len(names) / len(some)


def _stages(log: str, floor: float, photos: int, total: float, threads: int) -> list[Row]:
    """One thread busy for s seconds, and all for p, make s + threads * p CPU seconds. That gives s."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for name, *costs in _STAGE.findall(log):
        sums[name] += np.array(costs, float)
    rest = total - sum(costs[0] for costs in sums.values())
    sums["starting, reading and writing"] += rest, rest, 0
    rows, serial = [], 0.0
    for name, (seconds, processor, decodings) in sums.items():
        serial += np.clip((threads * seconds - processor) / max(threads - 1, 1), 0, seconds)
        note = f"{seconds / floor:.2f} floors, {processor / max(seconds, 0.01):.1f} cores busy"
        rows.append(
            Row(f"- {name}", seconds, note=f"{note}, {decodings / photos:.1f} decodings of each photo")
        )
    work = sum(costs[1] for costs in sums.values())
    return rows + [Row("- on one thread", serial, note=f"{serial / work:.0%} of the work")] * (threads > 1)


def adjustment(cameras: int, threads: int | None) -> list[Row]:
    """Poses and one lens, from half a degree off."""
    truth = survey_cameras("grid", max(cameras, _NEAREST), (4000, 3000))
    true, rng = CameraSet.of(list(truth.values())), np.random.default_rng(0)
    points = ground_points(list(truth.values()), _POINTS).reshape(-1, 3)
    image_of = KDTree(true.centres[:, :2]).query(points[:, :2], _NEAREST)[1].ravel()
    point_of = np.repeat(np.arange(len(points)), _NEAREST)
    pixels = true.project(image_of, true.to_cameras(image_of, points, point_of))
    tracks = Tracks.of(points, point_of, image_of, rng.normal(pixels, _NOISE), np.full(len(pixels), _NOISE))
    tracks = tracks.select(true.lenses[0].shows(pixels))
    del pixels, image_of, point_of
    start = CameraSet.of(list(disturbed(truth, 0.5, radius=-float(true.centres[:, 2].mean())).values()))
    lens = Calibration(start.lenses, start.lens_of, frozenset({"focal"}), mode="focal").problem(tracks, 1.0)
    results = []
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        tracks = refit_points(start, tracks, 1e3)
        problem, workers = (
            free_poses(start, start, tracks, np.radians(1)) + lens,
            Threads(Options(threads=threads).workers),
        )
        seconds = timed(lambda: results.append(adjust(start, tracks, problem, 1e3, workers)))
    found, _, summary = results[0]
    error = _neighbour_rotation_error({name: found[image] for image, name in enumerate(truth)}, truth)
    note = f"{len(tracks.pixels):,} observations; {summary.termination} after {len(summary.costs) - 1} steps"
    return [
        Row(
            f"{len(true):,} cameras",
            seconds,
            own_peak(),
            f"{note}; {1000 * error:.2f} mdeg between neighbours",
        )
    ]
