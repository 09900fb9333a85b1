"""Structure from motion, with the statistics of the Local Feature Evaluation benchmark."""

from dataclasses import dataclass

from mvref.evaluation import colmap
from mvref.evaluation.bench import Bench
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.metrics.models import camera_errors, registered, restricted, statistics
from mvref.evaluation.outcome import RAW
from mvref.evaluation.pictures import add_cloud_picture, add_flow_picture
from mvref.io.atomic import atomic_output


@dataclass
class Sfm:
    def run(self, bench: Bench) -> None:
        bench.each_scene(lambda scene: self.evaluate(bench, scene))

    def evaluate(self, bench: Bench, scene: Scene) -> None:
        found = bench.match(scene)
        raw = colmap.reconstruct(bench, scene, found.keypoints, found.matches)
        refined = colmap.reconstruct(bench, scene, bench.refine(scene, found).keypoints, found.matches)
        variants = bench.variants(raw, refined)
        common = registered(raw.model).keys() & registered(refined.model).keys()
        for variant, built in variants.items():
            bench.outcome.add("sfm_each_model", scene.name, variant, statistics(built.model) | built.verified)
            shared = restricted(built.model, common)
            metrics = statistics(shared)
            if scene.cameras:
                metrics |= camera_errors(shared, scene.cameras, bench.options.workers)
            bench.outcome.add("sfm_common_images", scene.name, variant, metrics)
            with atomic_output(
                bench.output / "scenes" / scene.name / (RAW if built is raw else "refined")
            ) as folder:
                folder.mkdir()
                built.model.write(folder)
        if empty := [variant for variant, built in variants.items() if not built.model.num_reg_images()]:
            bench.fail(scene.name, f"COLMAP built no model from the {' or the '.join(empty)} keypoints")
        add_cloud_picture(bench, scene, raw.model, refined.model, align=True)
        add_flow_picture(bench, scene, found)
