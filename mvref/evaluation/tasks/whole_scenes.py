"""Tasks that refine whole scenes and give them to COLMAP: to verify, to map, or to triangulate."""

import shutil
from dataclasses import dataclass
from typing import ClassVar, Literal

import h5py
import numpy as np

from mvref.colmap_api import require_colmap_4
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import ETH3D_GROUPS, Scene
from mvref.evaluation.metrics.curves import Metrics
from mvref.evaluation.metrics.models import camera_errors, point_cloud, restricted, statistics
from mvref.evaluation.metrics.scan import Scan, accuracy, completeness, read_scans
from mvref.evaluation.outcome import RAW
from mvref.evaluation.task import Positives, Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.pictures import add_cloud_picture, add_flow_picture
from mvref.io.colmap.model import posed_images
from mvref.io.outputs.cache import Arrays, digest

SIDES = (RAW, "refined")  # in the names of files, whatever the variant is called


@dataclass
class Refine(Task):
    """Extract, match and refine folders of images, and save the result."""

    ignores = ("seed",)
    titles: ClassVar = {"refine": "Refinement"}

    def run(self, context: Context) -> None:
        context.compare_scenes("refine", context.each_scene(self.evaluate))
        context.note("Each scene's folder in this run has raw.db, refined.db and keypoints.h5.")

    def evaluate(self, context: Context, scene: Scene) -> None:
        folder = f"scenes/{scene.name}"
        context.record.check(f"{folder}/{name}" for name in ("keypoints.h5", "raw.db", "refined.db"))
        result = context.refine(scene, found := context.match(scene))
        with context.record.output(f"{folder}/keypoints.h5") as draft, h5py.File(draft, "w") as file:
            for name, points in result.keypoints.items():  # in hloc's layout and pixel convention
                file[f"{name}/keypoints"] = points
        counts = {"images": len(scene.names), "keypoints": sum(map(len, found.keypoints.values()))}
        counts["matches"] = sum(map(len, found.matches.values()))
        changes = {"moved": result.moved, "median_shift_px": result.median_shift}
        changes["solve_seconds"] = result._details.seconds["solve"]
        for variant, side in context.variants(found, found.at(result.keypoints)).items():
            with colmap.scratch_database() as database:
                colmap.write_database(context, database, scene, side)
                metrics = counts | colmap.count_verified(database) | ({} if side is found else changes)
                with context.record.output(f"{folder}/{SIDES[side is not found]}.db") as draft:
                    shutil.copyfile(database, draft)
            context.outcome.add("refine", scene.name, variant, metrics)
        add_flow_picture(context, scene, found)


@dataclass
class Sfm(Task):
    """Structure from motion, with the statistics of the Local Feature Evaluation benchmark."""

    mapper: Literal["paper", "auto", "incremental", "global"] = "paper"

    titles: ClassVar = {
        "sfm_each_model": "Structure from motion: each model",
        "sfm_common_images": "Structure from motion: the images that both models registered",
    }

    def run(self, context: Context) -> None:
        if self.mapper == "global":
            require_colmap_4("task.mapper=global")
        scenes = context.each_scene(self.evaluate)
        for table in self.titles:
            context.compare_scenes(table, scenes)

    def evaluate(self, context: Context, scene: Scene) -> None:
        context.record.check(f"scenes/{scene.name}/{name}" for name in SIDES)
        found, paper = context.match(scene), context.published_as(scene)
        sides = found, found.at(context.refine(scene, found).keypoints)
        raw, refined = (colmap.reconstruct(context, scene, side, self.mapper) for side in sides)
        common = posed_images(raw.model).keys() & posed_images(refined.model).keys()
        shared_truth = {name: posed for name, posed in scene.cameras.items() if name in common}
        for variant, built in (variants := context.variants(raw, refined)).items():
            shared = restricted(built.model, common)
            of_each, of_shared = statistics(built.model) | built.verified, statistics(shared)
            if scene.cameras:
                of_each |= camera_errors(built.model, scene.cameras)
                of_shared |= camera_errors(shared, shared_truth)
            context.outcome.add("sfm_each_model", scene.name, variant, of_each, paper)
            context.outcome.add("sfm_common_images", scene.name, variant, of_shared, paper)
            with context.record.output(f"scenes/{scene.name}/{SIDES[built is refined]}") as folder:
                folder.mkdir()
                built.model.write(folder)
        if empty := [variant for variant, built in variants.items() if not built.model.num_reg_images()]:
            raise InputError(f"COLMAP built no model from the {' or the '.join(empty)} keypoints")
        add_cloud_picture(context, scene, raw.model, refined.model, align=True)
        add_flow_picture(context, scene, found)


@dataclass
class Triangulation(Task):
    """ETH3D's protocol: points from fixed cameras, judged against the laser scan."""

    tolerances_cm: Positives

    titles: ClassVar = {"triangulation": "Triangulation with fixed cameras"}

    def run(self, context: Context) -> None:
        scenes = context.each_scene(self.evaluate, needs_cameras=True)
        for group, members in ETH3D_GROUPS.items():
            scanned = [name for name in members if name in scenes and scenes[name].scan]
            name = group + f" ({len(scanned)} of {len(members)} scenes)" * (len(scanned) < len(members))
            is_whole = all(one in scanned and context.published_as(scenes[one]) for one in members)
            name = context.outcome.without_failures(name, members)
            context.compare_scenes("triangulation", scanned, name, published_as=group if is_whole else None)
        context.compare_scenes("triangulation", scenes)

    def evaluate(self, context: Context, scene: Scene) -> Scene:
        scans = read_scans(scene.scan) if scene.scan else []
        result = context.refine(scene, found := context.match(scene))
        sides = found, found.at(result.keypoints)
        raw, refined = (colmap.triangulate(context, scene, side).model for side in sides)
        for variant, model in context.variants(raw, refined).items():
            metrics = (self.score(context, point_cloud(model), scans) if scans else {}) | statistics(model)
            del metrics["observations_per_image"]
            if model is refined:
                metrics["solve_seconds"] = result._details.seconds["solve"]
            context.outcome.add("triangulation", scene.name, variant, metrics, context.published_as(scene))
        if not scans:
            context.note(f"{scene.name} has no scan, so no accuracy or completeness.")
        add_cloud_picture(context, scene, raw, refined, align=False)
        add_flow_picture(context, scene, found)
        return scene

    def score(self, context: Context, points: np.ndarray, scans: list[Scan]) -> Metrics:
        tolerances = np.array(self.tolerances_cm) / 100

        def compute() -> Arrays:
            return {one.__name__: one(points, scans, tolerances) for one in (completeness, accuracy)}

        key = digest(points, tolerances, [[scan.vertices, scan.world_from_scan] for scan in scans])
        return {
            f"{measure}_{tolerance:g}cm": 100 * share
            for measure, shares in context.cache.arrays("scan_scores", key, compute).items()
            for tolerance, share in zip(self.tolerances_cm, shares, strict=True)
        }
