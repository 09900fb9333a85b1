"""`mvref refine --database` on a folder of photos, beside the matching and mapping that surround it."""

import shutil
import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import PairMatches
from mvref.benchmark.measure import Row, timed, whole_process
from mvref.errors import InputError
from mvref.graph import MatchGraph
from mvref.io.colmap.database import PAIR_BASE, Database
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.scene import MatchedKeypoints
from mvref.keypoints.method import refine_keypoints
from mvref.keypoints.shards.plan import pair_matches
from mvref.options import Options
from mvref.photogrammetry.sfm.adjustment import match_exhaustively
from mvref.photogrammetry.sfm.database import quiet_colmap
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.mapping import incremental_options, map_photos, run_mapper
from mvref.photogrammetry.sfm.options import ReconstructOptions

_REPEATS = 3  # the fastest counts
_PIPELINES = {"colmap": "COLMAP", "reconstruct": "mvref reconstruct"}


def compare(images: Path, aligner: str, pipeline: str, sample: int, threads: int | None) -> list[Row]:
    options = Options(aligner=aligner, threads=threads)
    with tempfile.TemporaryDirectory() as scratch:
        database = Path(scratch) / "raw.db"
        around = timed(lambda: _match(images, database, pipeline, options))
        around += timed(lambda: _map(database, pipeline, options))
        seconds, peak = _refine_process(images, database, options, _REPEATS + 1)  # the first may compile
        with closing(sqlite3.connect(database)) as connection:
            stored = Database(connection, database)
            scene = stored.with_scores(stored.read_scene(verified_only=True))
    image_set = ImageSet.in_folder(images, scene.keypoints)
    stages, graph = _stages(image_set, scene, options)
    if not len(graph.edges):
        raise InputError(f"{images}: these photos have no matches to refine")
    alone = _stages(image_set, scene, replace(options, threads=1))[0]["align"]
    with ThreadPoolExecutor(options.workers) as pool:
        decoding = timed(lambda: list(pool.map(lambda name: image_set.read(name, False).size, graph.names)))
    network = _patchflow(graph, image_set, options, sample)
    speed_up = f"{options.workers} threads are {alone / stages['align']:.2f} times as fast"
    return [
        Row("mvref refine --database", seconds, peak, f"{len(graph.edges):,} matches, aligner {aligner}"),
        Row("  start-up, files, checks and geometry", max(seconds - sum(stages.values()), 0)),
        Row("  match graph", stages["graph"]),
        Row("  decoding and alignment", stages["align"]),
        Row("  partition and solve", stages["solve"]),
        Row("Decoding and alignment on one thread", alone, note=speed_up),
        Row(
            f"{_PIPELINES[pipeline]}: extract, match and map",
            around,
            note=f"refining takes {seconds / around:.1%} of this",
        ),
        Row("Decoding each image once", decoding, note=f"refining takes {seconds / decoding:.1f} times this"),
        Row(
            "patchflow, scaled from a sample",
            network,
            note=f"{network / stages['align']:.0f} times the alignment",
        ),
    ]


def growth(images: Path, aligner: str, copies: int, threads: int | None) -> list[Row]:
    options = Options(aligner=aligner, threads=threads)
    with tempfile.TemporaryDirectory() as scratch:
        database, repeated, folder = (Path(scratch) / name for name in ("raw.db", "copies.db", "images"))
        _match(images, database, "reconstruct", options)
        seconds, peak = _refine_process(images, database, options, _REPEATS + 1)
        folder.mkdir()
        for copy in range(copies):
            try:
                (folder / str(copy)).symlink_to(images.resolve(), target_is_directory=True)
            except OSError:  # on Windows, links need a privilege
                shutil.copytree(images, folder / str(copy))
        _repeat(database, repeated, copies)
        more_seconds, more_peak = _refine_process(folder, repeated, options, 1)
    note = f"{more_seconds / seconds:.1f} times the time, {more_peak - peak:+,.0f} MB"
    return [Row("The scene", seconds, peak), Row(f"{copies} copies of it", more_seconds, more_peak, note)]


def _match(images: Path, database: Path, pipeline: str, options: Options) -> None:
    """A database of verified SIFT matches, with the pipeline's default settings."""
    names = list_images(images)
    if len(names) < 2:
        raise InputError(f"{images}: a benchmark needs at least two photos")
    with quiet_colmap():
        if pipeline == "colmap":
            match_exhaustively(database, images, names, options.workers)
        else:
            settings = ReconstructOptions(threads=options.threads)
            match_photos(database, ImageSet.in_folder(images, names), settings, database.with_name("work"))


def _map(database: Path, pipeline: str, options: Options) -> None:
    with quiet_colmap():
        if pipeline == "colmap":
            run_mapper(database, incremental_options(threads=options.workers))
        else:
            map_photos(database, threads=options.workers)


def _refine_process(images: Path, database: Path, options: Options, repeats: int) -> tuple[float, float]:
    """The command has no flag but its paths and what the benchmark itself was given."""
    output = database.with_name("refined.db")
    arguments = ["refine", "--images", images, "--database", database, "--output", output]
    for name in ("aligner", "threads"):
        if (value := getattr(options, name)) != getattr(Options, name):
            arguments += [f"--{name}", value]
    runs = []
    for _ in range(repeats):
        runs.append(whole_process(*arguments))
        output.unlink()
    return min(runs)


def _stages(
    images: ImageSet, scene: MatchedKeypoints, options: Options
) -> tuple[dict[str, float], MatchGraph]:
    runs = [
        refine_keypoints(images, scene.keypoints, scene.matches, options, scene.scores, scene.shapes)._details
        for _ in range(_REPEATS)
    ]
    return {stage: min(run.seconds[stage] for run in runs) for stage in runs[0].seconds}, runs[0].graph


def _patchflow(graph: MatchGraph, images: ImageSet, options: Options, sample: int) -> float:
    """Its cost for each match does not depend on the pixels, so the largest pair stands for all."""
    aligner = create_aligner(replace(options, aligner="patchflow"))
    pair = int(np.diff(graph.edge_starts).argmax())
    view0, view1 = (aligner.prepare(images.read(graph.names[i], aligner.color)) for i in graph.pairs[pair])
    matches = pair_matches(graph, pair, images, options.max_edge)
    few = PairMatches(matches.points0[:sample], matches.points1[:sample])
    return (
        min(timed(lambda: aligner.align(view0, view1, few)) for _ in range(2)) * len(graph.edges) / len(few)
    )


def _repeat(database: Path, target: Path, copies: int) -> None:
    """A database of `copies` of the scene, whose images are in folders 0, 1 and so on."""
    shutil.copyfile(database, target)
    with closing(sqlite3.connect(target)) as sql, sql:
        (last,) = sql.execute("SELECT max(image_id) FROM images").fetchone()
        for table in ("images", "keypoints", "descriptors", "two_view_geometries"):
            columns = Database(sql, target).columns(table)
            changed = {
                "image_id": "image_id + :by",
                "name": ":folder || name",
                "pair_id": "pair_id + :by * (:base + 1)",
            }
            values = ", ".join(changed.get(column, column) for column in columns)
            original = "pair_id % :base <= :last" if "pair_id" in columns else "image_id <= :last"
            sql.executemany(
                f"INSERT INTO {table} SELECT {values} FROM {table} WHERE {original}",
                (
                    {"last": last, "by": i * last, "folder": f"{i}/", "base": PAIR_BASE}
                    for i in range(1, copies)
                ),
            )
        sql.execute("UPDATE images SET name = '0/' || name WHERE image_id <= ?", (last,))
