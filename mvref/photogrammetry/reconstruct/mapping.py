"""From videos and photos to the mapper's models."""

import logging
import shutil
from pathlib import Path
from typing import NoReturn

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import write_model
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.outputs.atomic import atomic_output
from mvref.io.scene import name_some
from mvref.keypoints.api import refine_colmap
from mvref.photogrammetry.reconstruct import strategies
from mvref.photogrammetry.reconstruct.run import Run
from mvref.photogrammetry.report.page import write_failure_report
from mvref.photogrammetry.sfm import diagnosis
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.progress import stage

log = logging.getLogger(__name__)


def choose_frames(run: Run) -> None:
    with run.stages.output(run.out.images) as draft:
        run.capture.write_images(
            draft, run.options.frames, run.out.work, run.options.progress, is_rig=run.options.camera == "rig"
        )


def chosen_photos(run: Run) -> ImageSet:
    """The frames and photos that `choose_frames` wrote."""
    folder = run.out.images
    names = list_images(folder)
    if added := [name for name in names if not run.stages.wrote(folder / name)]:
        log.warning(
            "Not using %s in %s: photos belong in the folder that --images names.", name_some(added), folder
        )
    return ImageSet.in_folder(folder, sorted(set(names) - set(added)))


@stage("matching")
def match(run: Run) -> None:
    if len(run.photos.sources) < 2:
        raise InputError(f"{run.source}: a reconstruction needs at least 2 frames, and there is only one")
    log.info("Finding and matching %s features in %d photos", run.options.feature, len(run.photos.sources))
    with run.stages.output(run.out.raw) as draft:
        match_photos(draft, run.photos, run.options, run.out.work, masks=run.masks, frames=run.frames)


@stage("keypoints")
def refine_keypoints(run: Run) -> None:
    out = run.out
    graph = ViewGraph.read(out.raw)
    if diagnosis.camera_only_turned(graph, run.photos):
        fail(run, graph)
    out.keypoint_report.unlink(missing_ok=True)
    with run.stages.output(out.database) as draft:
        options = run.shared_options | {"check_photos": False, "report": out.keypoint_report}
        result = refine_colmap(run.folder, out.raw, draft, **options)
    log.info("%s", result.summary())


@stage("mapping")
def map_models(run: Run) -> None:
    log.info("Mapping")
    run.mapped = strategies.mapped(run.context, run.out.database)
    if not run.mapped.models:
        fail(run, run.mapped.graph)
    if run.mapped.plan.database != run.out.database:  # it has more matches
        with run.stages.output(run.out.database) as draft:
            shutil.copyfile(run.mapped.plan.database, draft)
    with atomic_output(run.out.mapped) as draft:
        write_models(run.mapped.models, draft)


def write_models(models: list[pycolmap.Reconstruction], folder: Path) -> None:
    for number, model in enumerate(models):
        write_model(model, folder / str(number))


def fail(run: Run, graph: ViewGraph) -> NoReturn:
    unplaced = diagnosis.why_unplaced(graph, run.photos, [])
    lines = [f"{run.source}: no model could be built.", *diagnosis.explain(unplaced)]
    with run.stages.output(run.out.report) as draft:
        write_failure_report(draft, run.photos, lines, unplaced)
    ending = f"{run.out.report} shows the photos. After adding more, the same command carries on."
    raise InputError("\n".join([*lines, ending]))
