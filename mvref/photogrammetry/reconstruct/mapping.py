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
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.reconstruct.run import Run
from mvref.photogrammetry.refine.geotags import unbent
from mvref.photogrammetry.report.reconstruction import write_report
from mvref.photogrammetry.sfm import diagnosis, lenses
from mvref.photogrammetry.sfm.database import read_cameras
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.mapping import map_photos
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.progress import stage
from mvref.report.html import tag
from mvref.threads import Threads

log = logging.getLogger(__name__)


def choose_frames(run: Run) -> None:
    run.stages.record(run.out.work)
    with run.stages.output(run.out.images) as draft:
        run.capture.write_images(draft, run.options.frames, run.out.work, run.options.progress)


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
    if run.capture.videos:
        run.capture.masks(run.photos).check()
    run.stages.record(run.out.work)
    with run.stages.output(run.out.raw) as draft:
        match_photos(draft, run.photos, run.options, run.out.work, masks=run.masks, frames=run.frames)


@stage("keypoints")
def refine_keypoints(run: Run) -> None:
    out = run.out
    graph = ViewGraph.read(out.raw)
    if diagnosis.camera_only_turned(graph, run.photos):
        fail(run, graph)
    run.stages.record(out.work)
    out.keypoint_report.unlink(missing_ok=True)
    with run.stages.output(out.database) as draft:
        result = refine_colmap(
            run.folder,
            out.raw,
            draft,
            check_photos=False,
            report=out.keypoint_report,
            **run.shared_options,
        )
    log.info("%s", result.summary())
    shutil.rmtree(out.unfinished, ignore_errors=True)


@stage("mapping")
def map_models(run: Run) -> None:
    log.info("Mapping")
    if not (models := mapped_models(run, read_cameras(run.out.raw), None)):
        fail(run, ViewGraph.read(run.out.database))
    with atomic_output(run.out.mapped) as draft:
        write_models(models, draft)


def mapped_models(run: Run, cameras: lenses.Cameras, mapper: str | None) -> list[pycolmap.Reconstruction]:
    options = run.options
    guessed = (
        set(lenses.guessed_sharing(run.photos, cameras)) - run.frames if options.camera == "auto" else ()
    )
    models = map_photos(
        run.out.database,
        mapper or options.mapper,
        options.seed,
        options.workers,
        cameras,
        guessed,
        keep_lens_model=options.camera_model is not None,
        settings=options.tuning.mapping,
    )
    if run.choices.world not in ("auto", "gps"):
        return models
    places = {name: gps_position(run.photos.exif(name)) for name in run.photos.sources}
    known = {name: place for name, place in places.items() if place is not None}
    stated = {name: own.mean_focal_length() for name, own in cameras.items() if own.has_prior_focal_length}
    return [unbent(model, known, stated, Threads(options.workers)) if known else model for model in models]


def write_models(models: list[pycolmap.Reconstruction], folder: Path) -> None:
    for number, model in enumerate(models):
        write_model(model, folder / str(number))


def fail(run: Run, graph: ViewGraph) -> NoReturn:
    unplaced = diagnosis.why_unplaced(graph, run.photos, [])
    lines = [f"{run.source}: no model could be built.", *diagnosis.explain(unplaced)]
    with run.stages.output(run.out.report) as draft:
        write_report(draft, run.photos, [tag("p", line) for line in lines], unplaced)
    ending = f"{run.out.report} shows the photos. After adding more, the same command carries on."
    raise InputError("\n".join([*lines, ending]))
