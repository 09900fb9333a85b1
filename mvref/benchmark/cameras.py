"""The camera tool as users type it: beside COLMAP, stage by stage on large photos, and its adjustment."""

import re
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mvref.benchmark import colmap
from mvref.benchmark.colmap import cameras_in
from mvref.benchmark.measure import Cost, Row, peak_megabytes, run_process
from mvref.benchmark.terrain import ground_points, survey_cameras, write_survey
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.io.images.image_set import ImageSet, list_images
from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.triangulation import refit_points
from mvref.photogrammetry.refine.intrinsics import Calibration
from mvref.threads import Threads

_STAGE = re.compile(r"Stage ([\w ]+): ([\d.]+) s, ([\d.]+) CPU s, (\d+) photos decoded")
_WARM_UP = 9, 640  # photos, and their width; the first run may compile
_DECODED = 24  # photos, by which the floor is measured
_POINTS, _NEAREST, _NOISE = 40, 30, 0.1  # for each camera; the cameras that may see them; pixels

Cameras = Mapping[str, PosedCamera]


def reconstruct(threads: int, scene: Path, seeds: int = 3) -> Iterator[Row]:
    """Each side matches once, and maps once for each seed. Times are of the first seed, errors are means."""
    source, truth = scene / "images" if (scene / "images").is_dir() else scene, cameras_in(scene / "truth")
    with TemporaryDirectory(prefix="mvref-") as scratch:
        _run("reconstruct", write_survey(Path(scratch), "grid", *_WARM_UP, threads), threads)
        out, database, ours, costs = Path(scratch, "ours"), Path(scratch, "colmap.db"), [], []
        for seed in range(seeds):
            flags = "--images", source, "--output", out, "--threads", threads, "--seed", seed, "--overwrite"
            costs.append(run_process("reconstruct", *flags))
            ours.append(cameras_in(out / "sparse" / "0"))
        count = len(list_images(photos := out / "images" if scene.is_file() else source))
        matching = colmap.run("match", scene, photos, database, threads)
        mappings = [colmap.run("map", database, Path(scratch, str(n)), n, threads) for n in range(seeds)]
        theirs = [cameras_in(Path(scratch, str(seed))) for seed in range(seeds)]
    cost, mapping = costs[0], mappings[0]
    seconds, cpu = matching.seconds + mapping.seconds, matching.cpu_seconds + mapping.cpu_seconds
    note = f"{cpu:.1f} CPU s; {_quality(theirs, truth)} of {count}"
    yield Row("COLMAP", seconds, max(matching.megabytes, mapping.megabytes), note)
    note = f"{cost.cpu_seconds:.1f} CPU s; {_quality(ours, truth)} of {count}"
    note += f"; {cost.seconds / seconds:.2f} times the time, {cost.cpu_seconds / cpu:.2f} times the CPU time"
    yield Row("mvref reconstruct", cost.seconds, cost.megabytes, note)


def survey(
    threads: int,
    command: str = "refine",
    shape: str = "grid",
    photos: Sequence[int] = (100, 1000),
    width: int = 3680,
    flags: str = "",
    baseline: Path | None = None,
    scenes: Path | None = None,
) -> Iterator[Row]:
    if min(photos) < _WARM_UP[0] or width < _WARM_UP[1]:
        raise InputError("a survey needs {} photos, {} pixels wide".format(*_WARM_UP))
    if baseline is not None and not (baseline / "mvref").is_dir():
        raise InputError(f"{baseline}: this is not a checkout of mvref")
    with TemporaryDirectory(prefix="mvref-") as scratch:
        scenes = (scenes or Path(scratch)).absolute()
        for checkout in {None, baseline}:
            _run(command, write_survey(scenes, shape, *_WARM_UP, threads), threads, "", checkout)
        for count in photos:
            folder = write_survey(scenes, shape, count, width, threads)
            floor = _decoding(folder / "images", threads)
            yield Row(f"{count:,} photos: decoding each once", floor, note="the floor")
            ours, quality = _run(command, folder, threads, f"--verbose {flags}")
            note = f"{ours.seconds / floor:.1f} floors; {quality}"
            yield Row(f"mvref {command}", ours.seconds, ours.megabytes, note)
            yield from _stages(ours, floor, count, threads)
            if baseline is not None:
                other, note = _run(command, folder, threads, flags, baseline)
                note += f"; ours takes {ours.seconds / other.seconds:.2f} of its time"
                yield Row("the baseline", other.seconds, other.megabytes, note)


def _run(
    command: str, scene: Path, threads: int, flags: str = "", checkout: Path | None = None
) -> tuple[Cost, str]:
    with TemporaryDirectory(prefix="mvref-") as scratch:
        output, start = Path(scratch, "out"), ["--model", scene / "start"] * (command == "refine")
        paths = "--images", scene / "images", *start, "--output", output
        cost = run_process(command, *paths, "--threads", threads, *flags.split(), folder=checkout)
        found = cameras_in(output if start else output / "sparse" / "0")
    return cost, _quality([found], cameras_in(scene / "truth"))


def _quality(runs: Sequence[Cameras], truth: Cameras) -> str:
    """The mean errors of the runs, if there is a truth, and how many photos each placed."""
    figures = []
    for found in (found for found in runs if len(found.keys() & truth.keys()) >= MIN_CAMERAS):
        errors = pose_errors(found, truth)
        # Unlike the error in the world, that between neighbours does not grow with the size of a survey.
        rotations = pairwise(truth[name].rotation.T @ found[name].rotation for name in errors.names)
        between = np.degrees(np.mean([pycolmap.Rotation3d(a @ b.T).angle() for a, b in rotations]))
        figures.append((errors.position_ppm, 1000 * errors.rotation_deg, 1000 * between))
    form = "{:,.0f} ppm and {:.2f} mdeg off, {:.2f} between neighbours; "
    text = form.format(*np.mean(figures, 0)) if figures else ""
    return f"{text}placed {', '.join(str(len(found)) for found in runs)}"


def _decoding(folder: Path, threads: int) -> float:
    """The seconds to decode every photo in colour."""
    names = list_images(folder)
    photos, some, start = ImageSet.in_folder(folder, names), names[:_DECODED], time.perf_counter()
    Threads(threads).map(lambda name: photos.read(name, color=True).shape, some)
    return (time.perf_counter() - start) * len(names) / len(some)


def _stages(cost: Cost, floor: float, photos: int, threads: int) -> Iterator[Row]:
    """The stages in a log. One thread busy for s seconds, and all for p, make s + threads * p CPU seconds."""
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for name, *costs in _STAGE.findall(cost.log):
        sums[name] += np.array(costs, float)
    rest, serial = cost.seconds - sum(costs[0] for costs in sums.values()), 0.0
    sums["starting, reading and writing"] += rest, rest, 0
    for name, (seconds, cpu, decodings) in sums.items():
        serial += np.clip((threads * seconds - cpu) / max(threads - 1, 1), 0, seconds)
        note = f"{seconds / floor:.2f} floors, {cpu / max(seconds, 0.01):.1f} cores busy"
        yield Row(f"- {name}", seconds, note=f"{note}, {decodings / photos:.1f} decodings of each photo")
    if threads > 1:
        work = sum(costs[1] for costs in sums.values())
        yield Row("- on one thread", serial, note=f"{serial / work:.0%} of the work")


def adjustment(threads: int, cameras: int = 10_000) -> Iterator[Row]:
    """Adjust the poses and one focal length, from half a degree off."""
    truth = survey_cameras("grid", max(cameras, _NEAREST), (4000, 3000))
    true, rng = CameraSet.of(list(truth.values())), np.random.default_rng(0)
    points = ground_points(list(truth.values()), _POINTS).reshape(-1, 3)
    image_of = KDTree(true.centres[:, :2]).query(points[:, :2], _NEAREST)[1].ravel()
    point_of = np.repeat(np.arange(len(points)), _NEAREST)
    pixels = true.project(image_of, true.to_cameras(image_of, points, point_of))
    tracks = Tracks.of(points, point_of, image_of, rng.normal(pixels, _NOISE), np.full(len(pixels), _NOISE))
    tracks = tracks.select(true.intrinsics[0].shows(pixels))
    del pixels, image_of, point_of
    start = CameraSet.of(list(disturbed(truth, 0.5, radius=-float(true.centres[:, 2].mean())).values()))
    focal = Calibration(start, frozenset({"focal"}), "focal").problem(start, tracks, 1.0)
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        tracks = refit_points(start, tracks, 1e3)
        problem, began = free_poses(start, start, tracks, np.radians(1)) + focal, time.perf_counter()
        found, _, summary = adjust(start, tracks, problem, 1e3, Threads(threads))
    seconds, peak = time.perf_counter() - began, peak_megabytes()
    quality = _quality([{name: found[image] for image, name in enumerate(truth)}], truth)
    note = f"{len(tracks.pixels):,} observations; {summary.termination} after {len(summary.costs) - 1} steps"
    yield Row(f"{len(true):,} cameras", seconds, peak, f"{note}; {quality}")
