"""The baseline: pycolmap with its defaults. `python -m mvref.benchmark.colmap` runs one of its stages."""

import sys
from collections import defaultdict
from pathlib import Path

from mvref.benchmark.measure import Cost, run_process
from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import look_for_model, posed_cameras, write_model
from mvref.io.images.image_set import list_images


def cameras_in(model: Path) -> dict[str, PosedCamera]:
    """A model's cameras, or none if there is no model."""
    return posed_cameras(files.read()) if (files := look_for_model(model)) else {}


def run(stage: str, *arguments: object) -> Cost:
    """Measure `match` or `map` in a new process."""
    return run_process(stage, *arguments, module=__name__)


def match(scene: str, photos: str, database: str, threads: str) -> None:
    """Extract and match, with the cameras shared as the scene's truth has them, and one for a video."""
    by_camera, is_video = defaultdict(list), Path(scene).is_file()
    for name, posed in sorted(cameras_in(Path(scene, "truth")).items()):
        by_camera[posed.camera].append(name)
    mode = pycolmap.CameraMode.SINGLE if by_camera or is_video else pycolmap.CameraMode.AUTO
    extraction = pycolmap.FeatureExtractionOptions(num_threads=int(threads))
    for names in by_camera.values() or [list_images(photos)]:
        pycolmap.extract_features(database, photos, names, camera_mode=mode, extraction_options=extraction)
    matcher = pycolmap.match_sequential if is_video else pycolmap.match_exhaustive
    matcher(database, matching_options=pycolmap.FeatureMatchingOptions(num_threads=int(threads)))


def map_largest(database: str, output: str, seed: str, threads: str) -> None:
    options = pycolmap.IncrementalPipelineOptions(num_threads=int(threads), random_seed=int(seed))
    options.extract_colors = False  # so that no photo is read
    (scratch := Path(f"{output}-all")).mkdir()
    if models := pycolmap.incremental_mapping(database, scratch, scratch, options):
        write_model(max(models.values(), key=lambda model: model.num_reg_images()), Path(output))


if __name__ == "__main__":
    pycolmap.logging.minloglevel = 2
    (match if sys.argv[1] == "match" else map_largest)(*sys.argv[2:])
