"""What refinement gains or loses in cameras and in localisation, on scenes with ground-truth cameras.

Each seed splits a scene's images into a model and queries. The model is triangulated with the true cameras,
and the queries are localised against it. Then bundle adjustment frees its poses, which go where the
keypoints put them. Raw and refined keypoints share each split and all matches.
"""

import zlib
from dataclasses import dataclass, replace
from statistics import fmean
from typing import ClassVar

import numpy as np

from mvref.colmap_api import ceres_options, pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context, Tentative
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.metrics.models import registered, restricted, statistics
from mvref.evaluation.task import Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.subsets import RELIABLE, Localiser, subset_refiner
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.geometry.two_view import sampson_errors
from mvref.photogrammetry.sfm.adjustment import adjust_model

QUERY_SHARE = 0.25
# COLMAP's thresholds for verifying a pair and for registering an image.
MAX_EPIPOLAR_ERROR = 4.0
LEAST_INLIERS = 15
LEAST_INLIER_SHARE = 0.25
LEAST_OBSERVATIONS = 30
LOCALISED_PPM = 50_000  # a query that is further off than this has failed

Measures = dict[str, float]


@dataclass
class Gain(Task):
    seeds: int

    titles: ClassVar = {"gain": "Raw against refined keypoints: means over the splits"}
    digits: ClassVar = {"observations": 0, "query_ppm": 0}
    smoke = ("task.seeds=2",)

    def __post_init__(self) -> None:
        if not isinstance(self.seeds, int) or self.seeds < 2:
            raise InputError(f"task.seeds must be a whole number, at least 2, not {self.seeds!r}")

    def run(self, context: Context) -> None:
        scenes = context.each_scene(lambda scene: self.evaluate(context, scene), needs_cameras=True)
        mean = context.outcome.without_failures("mean")
        for suffix in ("", f", {RELIABLE}"):
            context.compare_scenes("gain", mean + suffix, [name + suffix for name in scenes])
        context.outcome.notes.append(
            f"Each of {self.seeds} seeds holds out {QUERY_SHARE:.0%} of the images as queries. Positions are "
            "in millionths of the cameras' spread. query_ppm is the median over the queries that both "
            f"variants place within {LOCALISED_PPM / 1e6:.0%}, and localised counts those that each does."
        )

    def evaluate(self, context: Context, scene: Scene) -> None:
        query_count = max(round(QUERY_SHARE * len(scene.names)), 1)
        if len(scene.names) - query_count < MIN_CAMERAS:
            raise InputError(f"{scene.image_dir} needs at least {MIN_CAMERAS + 1} images")
        found = _verified(context.match(scene), scene)
        refine, localiser = subset_refiner(context, scene, found), Localiser(context, scene, found)
        spread = np.sqrt(np.var([posed.centre for posed in scene.cameras.values()], axis=0).sum())
        plain, filtered = [], []
        for seed in range(context.seed, context.seed + self.seeds):
            rng = np.random.default_rng([seed, zlib.crc32(scene.name.encode(errors="replace"))])
            queries = [scene.names[index] for index in rng.permutation(len(scene.names))[:query_count]]
            part = found.among(set(scene.names) - set(queries))
            raw, refined = (
                colmap.triangulate(context, scene, keypoints, part.matches, verify=False).model
                for keypoints in (part.keypoints, refine(part))
            )
            errors = 1e6 / spread * np.array([localiser.errors(query, raw, refined) for query in queries]).T
            cameras = _adjusted_measures(context, scene, [raw, refined])
            plain.append([a | b for a, b in zip(cameras, _query_measures(errors[0]), strict=True)])
            filtered.append(_query_measures(errors[1]))
        for name, trials in ((scene.name, plain), (f"{scene.name}, {RELIABLE}", filtered)):
            before, after = zip(*trials, strict=True)
            context.compare("gain", name, before, after, _summary, "splits")


def _verified(found: Tentative, scene: Scene) -> Tentative:
    """The matches whose raw keypoints fit the true cameras, in the pairs that have enough of them."""
    matches, scores = {}, {}
    for pair, rows in found.matches.items():
        points = (found.keypoints[name][column] for name, column in zip(pair, rows.T, strict=True))
        inliers = (
            _epipolar_errors(scene.cameras[pair[0]], scene.cameras[pair[1]], *points) < MAX_EPIPOLAR_ERROR
        )
        if inliers.sum() >= max(LEAST_INLIERS, LEAST_INLIER_SHARE * len(rows)):
            matches[pair], scores[pair] = rows[inliers], found.scores[pair][inliers]
    return replace(found, matches=matches, scores=scores)


def _epipolar_errors(
    first: PosedCamera, second: PosedCamera, points0: np.ndarray, points1: np.ndarray
) -> np.ndarray:
    """Sampson's distance, in pixels."""
    baseline = second.to_camera(first.centre[None])[0]
    essential = np.cross(baseline, (second.rotation @ first.rotation.T).T).T
    planes = first.camera.unproject(points0)[:, :2], second.camera.unproject(points1)[:, :2]
    with np.errstate(invalid="ignore", divide="ignore"):  # two photos from one place constrain nothing
        return (
            sampson_errors(essential, *planes) * (first.camera.focal_length + second.camera.focal_length) / 2
        )


def _query_measures(errors: np.ndarray) -> list[Measures]:
    """From (variants, queries) errors."""
    localised = errors < LOCALISED_PPM
    shared = localised.all(axis=0)
    return [
        {
            "query_ppm": float(np.median(own[shared])) if shared.any() else np.nan,
            "localised": float(hits.sum()),
        }
        for own, hits in zip(errors, localised, strict=True)
    ]


def _adjusted_measures(
    context: Context, scene: Scene, models: list[pycolmap.Reconstruction]
) -> list[Measures]:
    """Free each model's poses, and score those that have enough observations in every model."""
    names = set(scene.names)
    for model in models:
        names &= {
            name for name, image in registered(model).items() if image.num_points3D >= LEAST_OBSERVATIONS
        }
    if len(names) < MIN_CAMERAS:
        raise InputError(f"{scene.image_dir}: too few images of a split share enough matches")
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=False, refine_extra_params=False, print_summary=False
    )
    ceres_options(options).solver_options.function_tolerance = 1e-6
    ceres_options(options).solver_options.num_threads = context.options.workers
    measures = []
    for model in models:
        model = restricted(model, names)
        adjust_model(model, options)
        adjusted = {name: PosedCamera.from_colmap(image) for name, image in registered(model).items()}
        errors, counts = pose_errors(adjusted, scene.cameras), statistics(model)
        measures.append(
            {
                "observations": counts["observations"] or 0,
                "reprojection_px": counts["reprojection_px"] or np.nan,
                "rotation_mdeg": 1000 * errors.rotation_deg,
                "position_ppm": errors.position_ppm,
            }
        )
    return measures


def _summary(trials: list[Measures]) -> dict[str, float | None]:
    finite = {name: [trial[name] for trial in trials if np.isfinite(trial[name])] for name in trials[0]}
    return {name: fmean(values) if values else None for name, values in finite.items()}
