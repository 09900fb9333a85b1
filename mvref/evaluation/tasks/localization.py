"""Tasks that hold images out of a model, and localise them. Raw and refined share all splits and matches."""

import math
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from statistics import fmean
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from mvref.aligners.locate import locate_in_query, prepare_image
from mvref.colmap_api import ceres_options, pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import ETH3D_GROUPS, Scene
from mvref.evaluation.matches import Keypoints, Tentative
from mvref.evaluation.metrics.curves import Metrics, position_auc, share_within
from mvref.evaluation.metrics.models import Model, restricted, statistics
from mvref.evaluation.metrics.two_view import epipolar_errors
from mvref.evaluation.task import Count, Task
from mvref.evaluation.tasks import colmap
from mvref.features import Matches
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.graph import MatchGraph, build_graph
from mvref.io.colmap.model import posed_cameras, posed_images
from mvref.io.outputs.cache import Arrays
from mvref.keypoints.method import refine_keypoints
from mvref.keypoints.multiview import solve_graph
from mvref.keypoints.query import lift_matches, reliable_points, reproject_points
from mvref.keypoints.shards.run import align_graph
from mvref.photogrammetry.sfm.adjustment import adjust_model
from mvref.progress import with_progress
from mvref.resolution import reduction

LIMITS = {"auc_1mm": 0.001, "auc_1cm": 0.01, "auc_10cm": 0.1}  # metres
THRESHOLDS = np.geomspace(0.001, 0.1, 81)
LEAST_MODEL = 3  # images; the triangulator ignores tracks of two
RELIABLE = "reliable points"  # names the rows with our filter, which the paper does not have
_RESIDENT = 24  # prepared images that stay in memory
QUERY_SHARE = 0.25
# COLMAP's thresholds for verifying a pair and for registering an image.
MAX_EPIPOLAR_ERROR, LEAST_INLIERS, LEAST_INLIER_SHARE, LEAST_OBSERVATIONS = 4.0, 15, 0.25, 30
LOCALISED_PPM = 50_000  # a query that is further off than this has failed


@dataclass
class Localization(Task):
    """ETH3D's protocol: each query against a model built without it and its most covisible images."""

    queries: Count  # in each scene
    covisible: Annotated[int, Field(ge=0)]  # images that are left out with each query

    titles: ClassVar = {"localization": "Localisation (AUC in %)"}

    def run(self, context: Context) -> None:
        if not (scenes := context.each_scene(self.evaluate, needs_cameras=True)):
            return
        errors = np.concatenate([errors for errors, _ in scenes.values()])
        name = context.outcome.without_failures("all") if len(scenes) > 1 else next(iter(scenes))
        for variant, side in context.variants(*errors[..., 0].T).items():
            shares = share_within(side, THRESHOLDS)
            context.outcome.plot("localization", name, variant, 1000 * THRESHOLDS, shares)
        if {paper for _, paper in scenes.values()} == set().union(*ETH3D_GROUPS.values()):
            _compare(context, "ETH3D", errors, "ETH3D")
        elif len(scenes) > 1:
            _compare(context, name, errors)

    def evaluate(self, context: Context, scene: Scene) -> tuple[np.ndarray, str | None]:
        """The (queries, 2, 2) errors of `Holdout.localise`, and the paper's name for the scene."""
        if len(scene.names) < (least := 1 + self.covisible + LEAST_MODEL):
            raise InputError(f"{scene.image_dir} needs at least {least} images")
        found = context.match(scene)
        seen = {name: set(scene.point_ids.get(name, np.empty(0)).tolist()) for name in scene.cameras}
        if not any(seen.values()):
            context.note(f"{scene.name} has no reference points; covisibility is from the raw keypoints.")
            model = colmap.triangulate(context, scene, found).model
            for name, image in posed_images(model).items():
                seen[name] = {point.point3D_id for point in image.get_observation_points2D()}
        holdout, errors = Holdout(context, scene, found), []
        queries = sorted(holdout.draw(self.queries, context.seed), key=scene.names.index)
        for query in with_progress(queries, "Queries", context.options.progress):
            models = holdout.triangulate([query, *most_covisible(seen, query, self.covisible)])
            errors.append(holdout.localise(query, models))
        _compare(context, scene.name, np.array(errors))
        return np.array(errors), context.published_as(scene)


@dataclass
class Gain(Task):
    """What refinement gains or loses in cameras and in localisation, on scenes with true cameras.

    Each seed splits the images into queries and a model, which is triangulated with the true cameras. After
    localising the queries, bundle adjustment frees its poses, which go where the keypoints put them.
    """

    seeds: Annotated[int, Field(ge=2)]

    titles: ClassVar = {"gain": "Raw against refined keypoints: means over the splits"}
    digits: ClassVar = {"observations": 0, "query_ppm": 0}

    def run(self, context: Context) -> None:
        scenes = context.each_scene(self.evaluate, needs_cameras=True)
        mean = context.outcome.without_failures("mean")
        for suffix in ("", f", {RELIABLE}"):
            context.compare_scenes("gain", [name + suffix for name in scenes], mean + suffix)
        context.note(
            f"Each of {self.seeds} seeds holds out {QUERY_SHARE:.0%} of the images as queries. Positions are "
            "in millionths of the cameras' spread. query_ppm is the median over the queries that both "
            f"variants place within {LOCALISED_PPM / 1e6:.0%}, and localised counts those that each does."
        )

    def evaluate(self, context: Context, scene: Scene) -> None:
        query_count = max(round(QUERY_SHARE * len(scene.names)), 1)
        if len(scene.names) - query_count < MIN_CAMERAS:
            raise InputError(f"{scene.image_dir} needs at least {MIN_CAMERAS + 1} images")
        found, verified = context.match(scene), {}
        for pair, rows in found.matches.items():  # on the raw keypoints, with the true cameras
            errors = epipolar_errors([scene.cameras[name] for name in pair], found.points(pair))
            inliers = errors < MAX_EPIPOLAR_ERROR
            if inliers.sum() >= max(LEAST_INLIERS, LEAST_INLIER_SHARE * len(rows)):
                verified[pair] = Matches(rows[inliers], found.scores[pair][inliers])
        holdout, plain, filtered = Holdout(context, scene, replace(found, pairs=verified)), [], []
        spread = np.sqrt(np.var([posed.centre for posed in scene.cameras.values()], axis=0).sum())
        for seed in range(context.seed, context.seed + self.seeds):
            models = holdout.triangulate(queries := holdout.draw(query_count, seed), verify=False)
            errors = 1e6 / spread * np.array([holdout.localise(query, models) for query in queries]).T
            cameras = _adjusted_metrics(context, scene, models)
            plain.append([a | b for a, b in zip(cameras, _query_metrics(errors[0]), strict=True)])
            filtered.append(_query_metrics(errors[1]))
        for name, trials in ((scene.name, plain), (f"{scene.name}, {RELIABLE}", filtered)):
            raw, refined = zip(*trials, strict=True)
            context.compare("gain", name, raw, refined, _means, "splits")


class Holdout:
    """Raw and refined models of some of a scene's images, and the other images localised against them.

    A pair's flows depend on that pair alone, so one alignment of the scene serves every model.
    """

    def __init__(self, context: Context, scene: Scene, found: Tentative) -> None:
        self.context, self.scene, self.found, aligner = context, scene, found, context.aligner
        read = partial(scene.images.read, color=aligner.color)
        self.prepare = lru_cache(_RESIDENT)(lambda name: prepare_image(aligner, read(name)))
        self.graph = self._graph(found)
        # Later rounds start from positions that depend on the model's images, so they share nothing.
        self.flows = align_graph(self.graph, scene.images, aligner) if aligner.chosen_rounds == 1 else None

    def draw(self, count: int, seed: int) -> list[str]:
        rng = np.random.default_rng([seed, zlib.crc32(self.scene.name.encode(errors="replace"))])
        return [self.scene.names[index] for index in rng.permutation(len(self.scene.names))[:count]]

    def triangulate(self, held_out: Collection[str], verify: bool = True) -> list[Model]:
        part = self.found.without(held_out)
        sides = part, part.at(self.refine(part))
        return [colmap.triangulate(self.context, self.scene, side, verify).model for side in sides]

    def refine(self, part: Tentative) -> Keypoints:
        images, options, graph = self.scene.images, self.context.options, self._graph(part)
        if self.flows is None:
            more = options, part.scores, part.shapes or None
            return refine_keypoints(images, part.keypoints, part.matches, *more).keypoints
        inside = np.array([name in part.keypoints for name in self.graph.names])
        edges = np.repeat(inside[self.graph.pairs].all(axis=1), np.diff(self.graph.edge_starts))
        shifts, _ = solve_graph(graph, self.flows[edges], options, self.context.aligner.multiview)
        shifts, refined = np.vstack([shifts, np.zeros(2)]), {}  # the last is for node -1, the unmatched
        for name, nodes in zip(graph.names, graph.keypoint_nodes, strict=True):
            factors = reduction(images.size(name), options.max_edge)
            refined[name] = (part.keypoints[name] + shifts[nodes] / factors).astype(np.float32)
        return refined

    def _graph(self, found: Tentative) -> MatchGraph:
        fingerprint = self.scene.images.fingerprint
        return build_graph(found.keypoints, found.matches, found.scores, found.shapes or None, fingerprint)

    def localise(self, query: str, models: list[Model]) -> list[list[float]]:
        """Position errors for raw and refined, from all points and from the reliable ones."""
        return [self._localise(query, models[0], False), self._localise(query, models[1], True)]

    def _localise(self, query: str, model: Model, refine: bool) -> list[float]:
        context, scene, found, matches, scores = self.context, self.scene, self.found, {}, {}
        for name, order in product(posed_images(model), (1, -1)):
            if (pair := (query, name)[::order]) in found.matches:
                matches[name], scores[name] = found.matches[pair][:, ::order], found.scores[pair]
        lifted, votes = lift_matches(found.keypoints[query], model, matches)

        def locate() -> Arrays:  # as `refine_query` does
            seen = reproject_points(lifted, votes, model, scores, self.prepare)
            return {"points": locate_in_query(context.aligner, self.prepare(query), lifted.points2d, seen)}

        if refine:
            views = [(scene.images.fingerprint(n), vars(scene.cameras[n])) for n in (query, *matches)]
            inputs = vars(lifted), views, matches, scores
            lifted.points2d[:] = context.aligned("queries", inputs, locate)["points"]
        pixel = 1 / reduction(scene.images.size(query), context.options.max_edge).min()
        return [
            _position_error(lifted.points2d[rows], lifted.points3d[rows], scene.cameras[query], context.seed)
            for rows in (slice(None), reliable_points(model, lifted.point3d_ids, pixel))
        ]


def most_covisible(seen: Mapping[str, set[int]], query: str, count: int) -> list[str]:
    return sorted(seen.keys() - {query}, key=lambda name: (-len(seen[name] & seen[query]), name))[:count]


def _position_error(points2d: np.ndarray, points3d: np.ndarray, truth: PosedCamera, seed: int) -> float:
    """The error of the pose that COLMAP finds, as an ideal pinhole would see the points; or infinity."""
    options, focal_length = pycolmap.AbsolutePoseEstimationOptions(), truth.camera.focal_length
    options.ransac.random_seed = seed
    pinhole = Camera("SIMPLE_PINHOLE", truth.camera.size, (focal_length, 0, 0)).to_colmap()
    points2d = focal_length * truth.camera.unproject(points2d)[:, :2]
    usable = np.isfinite(points2d).all(axis=1)
    pose = pycolmap.estimate_and_refine_absolute_pose(points2d[usable], points3d[usable], pinhole, options)
    return math.dist(pose["cam_from_world"].inverse().translation, truth.centre) if pose else math.inf


def _compare(context: Context, name: str, errors: np.ndarray, paper: str | None = None) -> None:
    for dataset, sides, published in zip((name, f"{name}, {RELIABLE}"), errors.T, (paper, None), strict=True):
        details = [{"queries": len(side), "with_pose": np.isfinite(side).sum()} for side in sides]
        context.compare("localization", dataset, sides[0], sides[1], _summary, "queries", details, published)


def _summary(errors: np.ndarray) -> Metrics:
    aucs = {key: position_auc(errors, limit) for key, limit in LIMITS.items()}
    return aucs | {"median_mm": 1000 * float(np.median(errors))}


def _query_metrics(errors: np.ndarray) -> list[Metrics]:
    """The figures of both variants, from their (2, queries) errors."""
    shared = (localised := errors < LOCALISED_PPM).all(axis=0)
    medians = np.median(errors[:, shared], axis=1) if shared.any() else [np.nan] * 2
    return [{"query_ppm": medians[side], "localised": localised[side].sum()} for side in (0, 1)]


def _adjusted_metrics(context: Context, scene: Scene, models: list[Model]) -> list[Metrics]:
    """Free each model's poses, and score those that have enough observations in every model."""
    names = set(scene.names)
    for model in models:
        names &= {n for n, image in posed_images(model).items() if image.num_points3D >= LEAST_OBSERVATIONS}
    if len(names) < MIN_CAMERAS:
        raise InputError(f"{scene.image_dir}: too few images of a split share enough matches")
    options, metrics = pycolmap.BundleAdjustmentOptions(print_summary=False), []
    options.refine_focal_length = options.refine_extra_params = False
    ceres_options(options).solver_options.function_tolerance = 1e-6
    ceres_options(options).solver_options.num_threads = context.options.workers
    for model in (restricted(model, names) for model in models):
        adjust_model(model, options)
        errors, counts = pose_errors(posed_cameras(model), scene.cameras), statistics(model)
        poses = {"rotation_mdeg": 1000 * errors.rotation_deg, "position_ppm": errors.position_ppm}
        metrics.append({key: counts[key] for key in ("observations", "reprojection_px")} | poses)
    return metrics


def _means(trials: list[Metrics]) -> Metrics:
    finite = {name: [trial[name] for trial in trials if np.isfinite(trial[name])] for name in trials[0]}
    return {name: fmean(values) if values else None for name, values in finite.items()}
