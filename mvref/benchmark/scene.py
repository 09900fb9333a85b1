"""Benchmarks on a folder of photos, with COLMAP's SIFT under the paper's settings."""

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
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.graph import MatchGraph
from mvref.io.colmap.database import PAIR_BASE, Database
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.scene import MatchedKeypoints
from mvref.options import Options
from mvref.pipeline import refine_keypoints
from mvref.sfm.database import quiet_colmap
from mvref.shards.plan import pair_matches

_REPEATS = 3  # the fastest counts


def compare(images: Path, aligner: str, sample: int, threads: int | None) -> list[Row]:
    options = Options(aligner=aligner, threads=threads)
    with tempfile.TemporaryDirectory() as scratch:
        database = Path(scratch) / "raw.db"
        colmap = timed(lambda: _match(images, database, options))
        colmap += timed(lambda: _map(images, database, options))
        seconds, peak = _refine_process(images, database, options, _REPEATS + 1)  # the first may compile
        with closing(sqlite3.connect(database)) as connection:
            stored = Database(connection, database)
            scene = stored.with_scores(stored.read_scene())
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
        Row("mvref refine --no-verify", seconds, peak, f"{len(graph.edges):,} matches, aligner {aligner}"),
        Row("  start-up, reading and writing", max(seconds - sum(stages.values()), 0)),
        Row("  match graph", stages["graph"]),
        Row("  decoding and alignment", stages["align"]),
        Row("  partition and solve", stages["solve"]),
        Row("Decoding and alignment on one thread", alone, note=speed_up),
        Row("COLMAP: extract, match and map", colmap, note=f"refining takes {seconds / colmap:.1%} of this"),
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
        _match(images, database, options)
        seconds, peak = _refine_process(images, database, options, _REPEATS + 1)
        folder.mkdir()
        for copy in range(copies):
            (folder / str(copy)).symlink_to(images.resolve())
        _repeat(database, repeated, copies)
        more_seconds, more_peak = _refine_process(folder, repeated, options, 1)
    note = f"{more_seconds / seconds:.1f} times the time, {more_peak - peak:+,.0f} MB"
    return [Row("The scene", seconds, peak), Row(f"{copies} copies of it", more_seconds, more_peak, note)]


def _match(images: Path, database: Path, options: Options) -> None:
    names = list_images(images)
    if len(names) < 2:
        raise InputError(f"{images}: a benchmark needs at least two photos")
    extraction = pycolmap.FeatureExtractionOptions(
        max_image_size=options.max_edge, num_threads=options.workers
    )
    extraction.sift.first_octave, extraction.sift.max_num_features = 0, 1_000_000
    matching = pycolmap.FeatureMatchingOptions(num_threads=options.workers)
    with quiet_colmap():
        pycolmap.extract_features(database, images, names, extraction_options=extraction)
        pycolmap.match_exhaustive(database, matching_options=matching)


def _map(images: Path, database: Path, options: Options) -> None:
    settings = pycolmap.IncrementalPipelineOptions(
        random_seed=0, extract_colors=False, num_threads=options.workers
    )
    with quiet_colmap():
        pycolmap.incremental_mapping(database, images, database.parent, settings)


def _refine_process(images: Path, database: Path, options: Options, repeats: int) -> tuple[float, float]:
    paths = "--images", images, "--database", database, "--output", database.with_name("refined.db")
    flags = "--aligner", options.aligner, "--threads", options.workers, "--no-verify", "--overwrite"
    return min(whole_process("refine", *paths, *flags) for _ in range(repeats))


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
        for copy in range(1, copies):
            values = {"last": last, "by": copy * last, "folder": f"{copy}/", "base": PAIR_BASE}
            for statement in (
                "images (image_id, name, camera_id) SELECT image_id + :by, :folder || name, camera_id "
                "FROM images WHERE image_id <= :last",
                "keypoints SELECT image_id + :by, rows, cols, data FROM keypoints WHERE image_id <= :last",
                "descriptors (image_id, type, rows, cols, data) "
                "SELECT image_id + :by, type, rows, cols, data FROM descriptors WHERE image_id <= :last",
                "matches SELECT pair_id + :by * (:base + 1), rows, cols, data FROM matches "
                "WHERE pair_id % :base <= :last",
            ):
                sql.execute(f"INSERT INTO {statement}", values)
        sql.execute("UPDATE images SET name = '0/' || name WHERE image_id <= ?", (last,))
