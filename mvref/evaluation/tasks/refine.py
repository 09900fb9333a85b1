"""Extract, match and refine folders of images, and save the result."""

from dataclasses import dataclass
from pathlib import Path

import h5py

from mvref.evaluation import colmap
from mvref.evaluation.bench import Bench, Keypoints
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.outcome import RAW
from mvref.evaluation.pictures import add_flow_picture
from mvref.io.atomic import atomic_output


@dataclass
class Refine:
    def run(self, bench: Bench) -> None:
        bench.each_scene(lambda scene: self.refine(bench, scene))
        bench.outcome.notes.append("Each scene's folder in this run has raw.db, refined.db and keypoints.h5.")

    def refine(self, bench: Bench, scene: Scene) -> None:
        found = bench.match(scene)
        result = bench.refine(scene, found)
        folder = bench.output / "scenes" / scene.name
        _write_keypoints(folder / "keypoints.h5", result.keypoints)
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
        for variant, keypoints in bench.variants(found.keypoints, result.keypoints).items():
            with atomic_output(folder / ("raw.db" if variant == RAW else "refined.db")) as database:
                colmap.write_database(bench, database, scene, keypoints, found.matches)
                metrics = counts | colmap.count_verified(database)
            bench.outcome.add("refine", scene.name, variant, metrics | ({} if variant == RAW else changes))
        add_flow_picture(bench, scene, found)


def _write_keypoints(path: Path, keypoints: Keypoints) -> None:
    """In hloc's layout and pixel convention."""
    with atomic_output(path) as draft, h5py.File(draft, "w") as file:
        for name, points in keypoints.items():
            file[f"{name}/keypoints"] = points
