"""ETH3D localisation: each query against a model built without it and its most covisible images."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.context import Context, Tentative
from mvref.evaluation.datasets.scenes import ETH3D_GROUPS, Scene
from mvref.evaluation.metrics.curves import position_auc, share_within
from mvref.evaluation.metrics.models import Metrics, registered
from mvref.evaluation.task import Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.subsets import RELIABLE, Localiser, subset_refiner
from mvref.progress import with_progress

LIMITS = {"auc_1mm": 0.001, "auc_1cm": 0.01, "auc_10cm": 0.1}  # metres
THRESHOLDS = np.geomspace(0.001, 0.1, 81)
LEAST_MODEL = 3  # images; the triangulator ignores tracks of two


@dataclass
class Localization(Task):
    queries: int  # in each scene
    covisible: int  # images that are left out with each query

    titles: ClassVar = {"localization": "Localisation (AUC in %)"}
    smoke = ("task.queries=2",)

    def __post_init__(self) -> None:
        for name, least in (("queries", 1), ("covisible", 0)):
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise InputError(f"task.{name} must be a whole number, at least {least}, not {value!r}")

    def run(self, context: Context) -> None:
        scenes = context.each_scene(lambda scene: self.evaluate(context, scene), needs_cameras=True)
        if not scenes:
            return
        errors = np.concatenate([errors for errors, _ in scenes.values()])
        name = context.outcome.without_failures("all") if len(scenes) > 1 else next(iter(scenes))
        for variant, side in context.variants(*errors[..., 0].T).items():
            context.outcome.plot(
                "localization", name, variant, 1000 * THRESHOLDS, share_within(side, THRESHOLDS)
            )
        if {paper for _, paper in scenes.values()} == {
            one for group in ETH3D_GROUPS.values() for one in group
        }:
            _compare(context, "ETH3D", errors, "ETH3D")
        elif len(scenes) > 1:
            _compare(context, name, errors)

    def evaluate(self, context: Context, scene: Scene) -> tuple[np.ndarray, str | None]:
        """(queries, variants, 2) errors as `Localiser` gives them, and the paper's name for the scene."""
        if len(scene.names) < (least := 1 + self.covisible + LEAST_MODEL):
            raise InputError(
                f"{scene.image_dir} has {len(scene.names)} images, and the protocol needs {least}"
            )
        found = context.match(scene)
        seen, refine = seen_points(context, scene, found), subset_refiner(context, scene, found)
        localiser = Localiser(context, scene, found)
        rng = np.random.default_rng([context.seed, zlib.crc32(scene.name.encode(errors="replace"))])
        errors = []
        for index in with_progress(
            np.sort(rng.permutation(len(scene.names))[: self.queries]), "Queries", context.options.progress
        ):
            query = scene.names[index]
            part = found.among(set(scene.names) - {query, *most_covisible(seen, query, self.covisible)})
            raw, refined = (
                colmap.triangulate(context, scene, keypoints, part.matches).model
                for keypoints in (part.keypoints, refine(part))
            )
            errors.append(localiser.errors(query, raw, refined))
        _compare(context, scene.name, np.array(errors))
        return np.array(errors), context.published_as(scene)


def seen_points(context: Context, scene: Scene, found: Tentative) -> dict[str, set[int]]:
    """Each image's 3D points: the reference's, or if it has none, those of the raw keypoints."""
    seen = {name: set(scene.point_ids.get(name, np.empty(0)).tolist()) for name in scene.cameras}
    if any(seen.values()):
        return seen
    context.outcome.notes.append(
        f"{scene.name} has no reference points; covisibility is from the raw keypoints."
    )
    images = registered(colmap.triangulate(context, scene, found.keypoints, found.matches).model)
    return seen | {
        name: {p.point3D_id for p in image.get_observation_points2D()} for name, image in images.items()
    }


def most_covisible(seen: Mapping[str, set[int]], query: str, count: int) -> list[str]:
    return sorted(seen.keys() - {query}, key=lambda name: (-len(seen[name] & seen[query]), name))[:count]


def _compare(context: Context, name: str, errors: np.ndarray, paper: str | None = None) -> None:
    for dataset, (raw, refined) in zip((name, f"{name}, {RELIABLE}"), errors.T, strict=True):
        details = [{"queries": len(side), "with_pose": np.isfinite(side).sum()} for side in (raw, refined)]
        published_as = paper if dataset == name else None
        context.compare("localization", dataset, raw, refined, _summary, "queries", details, published_as)


def _summary(errors: np.ndarray) -> Metrics:
    aucs: Metrics = {key: position_auc(errors, limit) for key, limit in LIMITS.items()}
    return aucs | {"median_mm": 1000 * float(np.median(errors))}
