"""Cameras as given, after COLMAP's triangulation and adjustment, and after our refinement."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets.captures import READOUTS, rendered
from mvref.evaluation.datasets.layouts import LAYOUTS
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.metrics.models import Model
from mvref.evaluation.metrics.two_view import epipolar_errors
from mvref.evaluation.task import Task
from mvref.evaluation.weights import identify
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import MIN_CAMERAS, pose_errors
from mvref.io.colmap.model import model_of, posed_cameras, read_model, write_model
from mvref.io.outputs.cache import digest
from mvref.models.headers import read_chosen
from mvref.photogrammetry.formats.posed_photos import PosedPhotos, read_posed_photos
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.sfm.adjustment import adjust_with_colmap, match_exhaustively
from mvref.photogrammetry.sfm.view_graph import ViewGraph

GIVEN, COLMAP = "given", "COLMAP"
_NOTE = (
    "rotation_mdeg and position_ppm are mean errors against ground truth, in thousandths of a degree and "
    "millionths of the cameras' spread. held_out_px and psnr_db are the error and the PSNR "
    "by `mvref check`. epipolar_px is the median Sampson distance of the matches that COLMAP adjusted to."
)


@dataclass
class Cameras(Task):
    degrees: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    focal_percent: Annotated[float, Field(ge=-99, allow_inf_nan=False)]
    colmap: bool

    options_type = CameraOptions
    ignores = ("feature", "matcher", "pairs", "precomputed")
    titles: ClassVar = {"cameras": "Cameras"}

    def run(self, context: Context) -> None:
        if context.variant in (GIVEN, COLMAP):
            raise InputError(f"variant names the refined cameras, so it cannot be {context.variant}")
        if (aligner := context.options.aligner) not in ("affine", "learned"):
            raise InputError(f"cameras are refined with the aligner affine or learned, not {aligner!r}")
        context.note(_NOTE)
        if context.data_root:
            scenes = context.each_scene(self.evaluate)
        else:
            read = lambda name: context.read_scene(rendered(name, context.seed, context.cache))  # noqa: E731
            scenes = context.each(lambda _: map(Path, READOUTS), read, self.evaluate)
        if aligner == "learned":  # whose model for cameras is not that for keypoints
            context.outcome.weights = [identify("aligner", read_chosen("surfaces", context.options).path)]
        context.compare_scenes("cameras", scenes, baseline=GIVEN)

    def evaluate(self, context: Context, scene: Scene) -> None:
        # Stored patches would falsify the seconds.
        options = context.options if context.options.slurm else replace(context.options, work_dir=None)
        assert isinstance(options, CameraOptions)
        given = self._start(context, scene)
        models, graph = {GIVEN: given.model}, ViewGraph({}, {})
        if self.colmap:
            graph = ViewGraph.read(database := _database(context, scene, given))
            try:
                models[COLMAP] = _adjusted(context, given.model, database, options.intrinsics != "fixed")
            except InputError as error:
                context.note(f"{scene.name}: {error}.")
        inputs = given.model, given.photos, options, given.masks, given.may_split
        result = refine_cameras(*inputs, times=given.times, motions=given.motions)
        models[context.variant] = result.model
        more = {GIVEN: {}, context.variant: {"kept": len(result.kept), "seconds": result.seconds}}
        if not scene.cameras:
            before = result.check.against or result.check
            more[GIVEN] |= {"held_out_px": result.error_before, "psnr_db": before.psnr_db}
            more[context.variant] |= {"held_out_px": result.error_after, "psnr_db": result.check.psnr_db}
        for variant, model in models.items():
            cameras, metrics = {}, {}
            for name, posed in posed_cameras(model).items():
                if name in given.photos.sources:
                    cameras[name] = replace(posed, camera=posed.camera.resized(given.photos.size(name)))
            if len(cameras.keys() & scene.cameras.keys()) >= MIN_CAMERAS:
                errors = pose_errors(cameras, scene.cameras)
                metrics = {"rotation_mdeg": 1000 * errors.rotation_deg, "position_ppm": errors.position_ppm}
                metrics["focal_percent"] = errors.focal_percent
            if graph.matches:
                rows = [epipolar_errors([cameras[n] for n in p], graph.points(p)) for p in graph.matches]
                metrics["epipolar_px"] = float(np.nanmedian(np.concatenate(rows)))
            context.outcome.add("cameras", scene.name, variant, metrics | more.get(variant, {}))

    def _start(self, context: Context, scene: Scene) -> PosedPhotos:
        for path in filter(Path.exists, (scene.folder / "start", scene.folder / "transforms.json")):
            return read_posed_photos(scene.image_dir, path, skip_unreadable=context.options.skip_unreadable)
        if len(scene.cameras) < MIN_CAMERAS:
            raise InputError(f"{scene.folder} has no cameras to start from:\n{LAYOUTS['posed']}")
        rough = model_of(disturbed(scene.cameras, self.degrees, self.focal_percent, context.seed))
        return read_posed_photos(scene.image_dir, rough)


def _database(context: Context, scene: Scene, given: PosedPhotos) -> Path:
    photos = {name: given.photos.fingerprint(name) for name in given.photos.sources}

    def fill(folder: Path) -> None:
        threads = context.options.workers
        match_exhaustively(folder / "database.db", scene.image_dir, sorted(photos), threads, context.seed)

    key = digest(photos, context.seed, pycolmap.__version__)
    return context.cache.folder("colmap_sift", key, fill) / "database.db"


def _adjusted(context: Context, model: Model, database: Path, calibrate: bool) -> Model:
    def fill(folder: Path) -> None:
        adjusted = adjust_with_colmap(model, database, calibrate, context.options.workers, context.seed)
        write_model(adjusted, folder)

    images = [(i.name, i.camera_id, i.frame_id) for _, i in sorted(model.images.items())]
    cameras = {name: [posed.camera, posed.cam_from_world] for name, posed in posed_cameras(model).items()}
    key = digest(database.parent.name, images, cameras, calibrate)
    return read_model(context.cache.folder("adjusted_models", key, fill))
