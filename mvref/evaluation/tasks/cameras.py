"""Cameras as given, after COLMAP's triangulation and adjustment, and after our refinement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.layouts import LAYOUTS
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.task import Task
from mvref.evaluation.weights import identify
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.graph import Pair
from mvref.io.colmap.model import model_of, posed_cameras, read_model, write_model
from mvref.io.outputs.cache import digest
from mvref.photogrammetry.formats.posed_photos import PosedPhotos, read_posed_photos
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.sfm.adjustment import adjust_with_colmap, match_exhaustively, read_verified_matches

GIVEN, COLMAP = "given", "COLMAP"
_STARTS = ("start", "transforms.json")
_NOTE = (
    "rotation_mdeg and position_ppm are mean errors against ground truth, in thousandths of a degree and "
    "millionths of the cameras' spread. held_out_px and psnr_db are the error and the PSNR "
    "by `mvref check`. epipolar_px is the median Sampson distance of the matches that COLMAP adjusted to."
)

Matches = Mapping[Pair, tuple[np.ndarray, np.ndarray]]


@dataclass
class Cameras(Task):
    degrees: float
    focal_percent: float
    colmap: bool
    after_colmap: bool

    options_type = CameraOptions
    ignores = ("feature", "matcher", "pairs", "precomputed")
    titles: ClassVar = {"cameras": "Cameras"}

    def __post_init__(self) -> None:
        for name, least in (("degrees", 0), ("focal_percent", -99)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value < math.inf:
                raise InputError(f"task.{name} must be a number, at least {least}, not {value!r}")
        for name in ("colmap", "after_colmap"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"task.{name} must be true or false, not {getattr(self, name)!r}")
        if self.after_colmap and not self.colmap:
            raise InputError("task.after_colmap needs task.colmap")

    def run(self, context: Context) -> None:
        if context.variant in (GIVEN, COLMAP):
            raise InputError(f"variant names the refined cameras, so it cannot be {context.variant}")
        context.outcome.notes.append(_NOTE)
        scenes = context.each_scene(lambda scene: self.evaluate(context, scene))
        if context.options.aligner == "learned":  # whose model for cameras is not that for keypoints
            from mvref.aligners.network import chosen_weights

            context.outcome.weights = [identify("aligner", chosen_weights("surfaces", context.options))]
        start = COLMAP if self.after_colmap else GIVEN
        context.compare_scenes("cameras", context.outcome.without_failures("mean"), scenes, baseline=start)

    def evaluate(self, context: Context, scene: Scene) -> None:
        # Stored patches would falsify the seconds.
        options = context.options if context.options.slurm else replace(context.options, work_dir=None)
        assert isinstance(options, CameraOptions)
        given = self._start(context, scene)
        models, matches = {GIVEN: given.model}, {}
        if self.colmap:
            database = _database(context, scene, given)
            matches = read_verified_matches(database)
            try:
                models[COLMAP] = _adjusted(context, given.model, database, options.intrinsics != "fixed")
            except InputError as error:
                if self.after_colmap:
                    raise
                context.outcome.notes.append(f"{scene.name}: {error}.")

        start = COLMAP if self.after_colmap else GIVEN
        result = refine_cameras(
            models[start],
            given.photos,
            options,
            given.masks,
            given.may_split,
            times=given.times,
            motions=given.motions if start == GIVEN else None,
        )
        models[context.variant] = result.model
        own = {start: {}, context.variant: {"kept": len(result.kept), "seconds": result.seconds}}
        if not scene.cameras:
            before = result.check.against or result.check
            own[start] |= {"held_out_px": result.error_before, "psnr_db": before.psnr_db}
            own[context.variant] |= {"held_out_px": result.error_after, "psnr_db": result.check.psnr_db}
        for variant, model in models.items():
            cameras = {
                name: posed for name, posed in posed_cameras(model).items() if name in given.photos.sources
            }
            metrics = _against_truth(cameras, scene.cameras)
            if matches:
                metrics["epipolar_px"] = _epipolar_error(cameras, matches, given)
            context.outcome.add("cameras", scene.name, variant, metrics | own.get(variant, {}))

    def _start(self, context: Context, scene: Scene) -> PosedPhotos:
        for name in _STARTS:
            if (path := scene.folder / name).exists():
                return read_posed_photos(
                    scene.image_dir, path, skip_unreadable=context.options.skip_unreadable
                )
        if len(scene.cameras) < MIN_CAMERAS:
            raise InputError(
                f"{scene.folder} has no cameras to start from. The layout is:\n{LAYOUTS['posed']}"
            )
        rough = model_of(disturbed(scene.cameras, self.degrees, self.focal_percent, context.seed))
        return read_posed_photos(scene.image_dir, rough)


def _database(context: Context, scene: Scene, given: PosedPhotos) -> Path:
    photos = {name: given.photos.fingerprint(name) for name in given.photos.sources}

    def fill(folder: Path) -> None:
        threads = context.options.workers
        match_exhaustively(folder / "database.db", scene.image_dir, sorted(photos), threads, context.seed)

    key = digest(photos, context.seed, pycolmap.__version__)
    return context.cache.folder("colmap_sift", key, fill) / "database.db"


def _adjusted(
    context: Context, model: pycolmap.Reconstruction, database: Path, calibrate: bool
) -> pycolmap.Reconstruction:
    def fill(folder: Path) -> None:
        write_model(
            adjust_with_colmap(model, database, calibrate, context.options.workers, context.seed), folder
        )

    images = [(i.name, i.camera_id, i.frame_id) for _, i in sorted(model.images.items())]
    cameras = {name: [posed.camera, posed.cam_from_world] for name, posed in posed_cameras(model).items()}
    key = digest(database.parent.name, images, cameras, calibrate)
    return read_model(context.cache.folder("adjusted_models", key, fill))


def _against_truth(cameras: Mapping[str, PosedCamera], truth: Mapping[str, PosedCamera]) -> dict[str, float]:
    if len(cameras.keys() & truth.keys()) < MIN_CAMERAS:
        return {}
    errors = pose_errors(cameras, truth)
    return {
        "rotation_mdeg": 1000 * errors.rotation_deg,
        "position_ppm": errors.position_ppm,
        "focal_percent": errors.focal_percent,
    }


def _epipolar_error(cameras: Mapping[str, PosedCamera], matches: Matches, given: PosedPhotos) -> float:
    """The median Sampson distance, in the photos' pixels. Taken between rays, it suits every lens."""
    distances = []
    for (name0, name1), (pixels0, pixels1) in matches.items():
        first, second = cameras[name0], cameras[name1]
        lens0, lens1 = (cameras[name].camera.resized(given.photos.size(name)) for name in (name0, name1))
        rays0, rays1 = lens0.unproject(pixels0) @ first.rotation, lens1.unproject(pixels1) @ second.rotation
        baseline = second.centre - first.centre
        # The normal of each epipolar plane, in a camera's frame, is the epipolar line there.
        normals0, normals1 = np.cross(baseline, rays0), np.cross(baseline, rays1)
        line0, line1 = (
            normals1 @ first.rotation.T / lens0.focal_length,
            normals0 @ second.rotation.T / lens1.focal_length,
        )
        slopes = np.linalg.norm(np.column_stack([line0[:, :2], line1[:, :2]]), axis=1)
        distances.append(np.abs((normals0 * rays1).sum(axis=1))[slopes > 0] / slopes[slopes > 0])
    return float(np.median(np.concatenate(distances)))
