"""ETH3D triangulation: points from fixed cameras, judged against the laser scan."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scan import Scan, read_scans
from mvref.evaluation.datasets.scenes import ETH3D_GROUPS, Scene
from mvref.evaluation.metrics.models import Metrics, point_cloud, statistics
from mvref.evaluation.metrics.scan import accuracy, completeness
from mvref.evaluation.task import Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.pictures import add_cloud_picture, add_flow_picture
from mvref.io.outputs.cache import Arrays, digest


@dataclass
class Triangulation(Task):
    tolerances_cm: list[float]

    titles: ClassVar = {"triangulation": "Triangulation with fixed cameras"}

    def __post_init__(self) -> None:
        values = self.tolerances_cm
        if (
            not isinstance(values, list)
            or not values
            or not all(isinstance(t, int | float) and t > 0 for t in values)
        ):
            raise InputError(f"task.tolerances_cm must be a list of positive numbers, not {values!r}")

    def run(self, context: Context) -> None:
        scenes = context.each_scene(lambda scene: self.evaluate(context, scene), needs_cameras=True)
        for group, members in ETH3D_GROUPS.items():
            scanned = [name for name in members if name in scenes and scenes[name].scan]
            name = group + f" ({len(scanned)} of {len(members)} scenes)" * (len(scanned) < len(members))
            is_whole = len(scanned) == len(members) and all(
                context.published_as(scenes[one]) for one in scanned
            )
            name = context.outcome.without_failures(name, members)
            context.compare_scenes("triangulation", name, scanned, group if is_whole else None)
        context.compare_scenes("triangulation", context.outcome.without_failures("mean"), scenes)

    def evaluate(self, context: Context, scene: Scene) -> Scene:
        scans = read_scans(scene.scan) if scene.scan else []
        found = context.match(scene)
        raw = colmap.triangulate(context, scene, found.keypoints, found.matches).model
        result = context.refine(scene, found)
        refined = colmap.triangulate(context, scene, result.keypoints, found.matches).model
        for variant, model in context.variants(raw, refined).items():
            metrics = (self.score(context, point_cloud(model), scans) if scans else {}) | statistics(model)
            del metrics["observations_per_image"]
            if model is refined:
                metrics["solve_seconds"] = result._details.seconds["solve"]
            context.outcome.add("triangulation", scene.name, variant, metrics, context.published_as(scene))
        if not scans:
            context.outcome.notes.append(f"{scene.name} has no scan, so no accuracy or completeness.")
        add_cloud_picture(context, scene, raw, refined, align=False)
        add_flow_picture(context, scene, found)
        return scene

    def score(self, context: Context, points: np.ndarray, scans: list[Scan]) -> Metrics:
        tolerances = np.array(self.tolerances_cm) / 100

        def compute() -> Arrays:
            return {
                measure.__name__: measure(points, scans, tolerances) for measure in (completeness, accuracy)
            }

        key = digest(points, tolerances, [[scan.vertices, scan.world_from_scan] for scan in scans])
        return {
            f"{measure}_{tolerance:g}cm": 100 * share
            for measure, shares in context.cache.arrays("scan_scores", key, compute).items()
            for tolerance, share in zip(self.tolerances_cm, shares, strict=True)
        }
