"""Structure from motion, with the statistics of the Local Feature Evaluation benchmark."""

from dataclasses import dataclass
from typing import ClassVar

from mvref.colmap_api import require_colmap_4
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.metrics.models import camera_errors, registered, restricted, statistics
from mvref.evaluation.outcome import RAW
from mvref.evaluation.task import Task
from mvref.evaluation.tasks import colmap
from mvref.evaluation.tasks.pictures import add_cloud_picture, add_flow_picture
from mvref.options import filled
from mvref.photogrammetry.sfm.options import CHOICES, MappingSettings


@dataclass
class Sfm(Task):
    mapper: str = colmap.PAPER
    tuning: MappingSettings = MappingSettings()  # or a dict of the values that differ

    titles: ClassVar = {
        "sfm_each_model": "Structure from motion: each model",
        "sfm_common_images": "Structure from motion: the images that both models registered",
    }

    def __post_init__(self) -> None:
        if self.mapper not in (choices := (colmap.PAPER, *CHOICES["mapper"])):
            raise InputError(f"task.mapper must be one of {', '.join(choices)}, not {self.mapper!r}")
        self.tuning = filled(MappingSettings(), self.tuning, "task.tuning")
        if self.mapper == colmap.PAPER and self.tuning != MappingSettings():
            raise InputError("task.tuning is for our mappers; set task.mapper=auto")
        if self.mapper == "global":
            require_colmap_4("task.mapper=global")

    def run(self, context: Context) -> None:
        scenes = context.each_scene(lambda scene: self.evaluate(context, scene))
        for table in self.titles:
            context.compare_scenes(table, context.outcome.without_failures("mean"), scenes)

    def evaluate(self, context: Context, scene: Scene) -> None:
        context.record.check(f"scenes/{scene.name}/{name}" for name in (RAW, "refined"))
        found = context.match(scene)
        raw = colmap.reconstruct(context, scene, found.keypoints, found.matches, self.mapper, self.tuning)
        moved = context.refine(scene, found).keypoints
        refined = colmap.reconstruct(context, scene, moved, found.matches, self.mapper, self.tuning)
        variants = context.variants(raw, refined)
        common = registered(raw.model).keys() & registered(refined.model).keys()
        for variant, built in variants.items():
            shared = restricted(built.model, common)
            own_metrics, shared_metrics = statistics(built.model) | built.verified, statistics(shared)
            if scene.cameras:
                own_metrics |= camera_errors(built.model, scene.cameras)
                shared_metrics |= camera_errors(
                    shared, {n: scene.cameras[n] for n in common & scene.cameras.keys()}
                )
            context.outcome.add(
                "sfm_each_model", scene.name, variant, own_metrics, context.published_as(scene)
            )
            context.outcome.add(
                "sfm_common_images", scene.name, variant, shared_metrics, context.published_as(scene)
            )
            with context.record.output(f"scenes/{scene.name}/{RAW if built is raw else 'refined'}") as folder:
                folder.mkdir()
                built.model.write(folder)
        if empty := [variant for variant, built in variants.items() if not built.model.num_reg_images()]:
            context.fail(scene.name, f"COLMAP built no model from the {' or the '.join(empty)} keypoints")
        add_cloud_picture(context, scene, raw.model, refined.model, align=True)
        add_flow_picture(context, scene, found)
