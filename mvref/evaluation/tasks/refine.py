"""Extract, match and refine folders of images, and save the result."""

import shutil
from dataclasses import dataclass
from typing import ClassVar

import h5py

from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.outcome import RAW
from mvref.evaluation.task import Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.pictures import add_flow_picture


@dataclass
class Refine(Task):
    ignores = ("seed",)
    titles: ClassVar = {"refine": "Refinement"}

    def run(self, context: Context) -> None:
        scenes = context.each_scene(lambda scene: self.refine(context, scene))
        context.compare_scenes("refine", context.outcome.without_failures("mean"), scenes)
        context.outcome.notes.append(
            "Each scene's folder in this run has raw.db, refined.db and keypoints.h5."
        )

    def refine(self, context: Context, scene: Scene) -> None:
        folder = f"scenes/{scene.name}"
        context.record.check(f"{folder}/{name}" for name in ("keypoints.h5", "raw.db", "refined.db"))
        found = context.match(scene)
        result = context.refine(scene, found)
        with context.record.output(f"{folder}/keypoints.h5") as draft, h5py.File(draft, "w") as file:
            for name, points in result.keypoints.items():  # in hloc's layout and pixel convention
                file[f"{name}/keypoints"] = points
        counts = {
            "images": len(scene.names),
            "keypoints": sum(map(len, found.keypoints.values())),
            "matches": sum(map(len, found.matches.values())),
        }
        changes = {
            "moved": result.moved,
            "median_shift_px": result.median_shift,
            "solve_seconds": result._details.seconds["solve"],
        }
        for variant, keypoints in context.variants(found.keypoints, result.keypoints).items():
            with colmap.scratch_database() as database:
                colmap.write_database(context, database, scene, keypoints, found.matches)
                metrics = counts | colmap.count_verified(database)
                with context.record.output(f"{folder}/{RAW if variant == RAW else 'refined'}.db") as draft:
                    shutil.copyfile(database, draft)
            context.outcome.add("refine", scene.name, variant, metrics | ({} if variant == RAW else changes))
        add_flow_picture(context, scene, found)
