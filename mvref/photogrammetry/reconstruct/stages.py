"""The stages of a reconstruction, in their order. Each reads the files of those before it."""

import filecmp
import logging
import os
import shutil
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import NoReturn

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.shutter import SHIFT, PhotoMotion
from mvref.io.colmap.model import look_for_model, posed_cameras, read_model, write_model
from mvref.io.images.image_set import ImageSet, list_images
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.folder import output_folder
from mvref.io.outputs.record import files_of
from mvref.io.ply import write_points
from mvref.io.scene import name_some
from mvref.keypoints.api import refine_colmap
from mvref.matching.pairs import EXHAUSTIVE_UP_TO
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.check import judge_models
from mvref.photogrammetry.api.world import choose_world, earlier_world, with_world_verdict
from mvref.photogrammetry.check.fixed import write_masks
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import GOOD
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.attachments import Attachments, attachments_path
from mvref.photogrammetry.formats.motion import write_rolling
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.formats.positions import world_text
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.reconstruct import strategies
from mvref.photogrammetry.reconstruct.attempts import Attempt
from mvref.photogrammetry.reconstruct.resume import world_key
from mvref.photogrammetry.reconstruct.run import ReconstructionResult, Run, control_of
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.refine.shutter import describe_layout
from mvref.photogrammetry.report.page import show_cloud, write_failure_report, write_report
from mvref.photogrammetry.report.survey import residual_lines
from mvref.photogrammetry.sfm import diagnosis, guesses, rigs
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.points import triangulate_models
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.progress import stage
from mvref.runtime.stages import Findings
from mvref.threads import Threads

_LARGE_SET_EDGE = 800  # enough to map from, at half the cost; the patches work at the full `max_edge`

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
        _fail(run, graph)
    out.keypoint_report.unlink(missing_ok=True)
    with run.stages.output(out.database) as draft:
        options = run.shared_options
        if len(graph.keypoints) > EXHAUSTIVE_UP_TO and not run.options.changed("refinement"):
            options["max_edge"] = _LARGE_SET_EDGE
        result = refine_colmap(
            run.folder, out.raw, draft, check_photos=False, report=out.keypoint_report, **options
        )
    log.info("%s", result.summary())


@stage("mapping")
def map_models(run: Run) -> None:
    log.info("Mapping")
    run.mapped = best = strategies.mapped(run.context, run.out.database)
    if not best.models:
        _fail(run, best.plan.graph)
    if best.plan.database != run.out.database:  # it has more matches
        with run.stages.output(run.out.database) as draft:
            shutil.copyfile(best.plan.database, draft)
        best.plan = replace(best.plan, database=run.out.database)
    with atomic_output(run.out.mapped) as draft:
        _write_numbered(best.models, draft)


def _write_numbered(models: list[pycolmap.Reconstruction], folder: Path) -> None:
    for number, model in enumerate(models):
        write_model(model, folder / str(number))


def _fail(run: Run, graph: ViewGraph) -> NoReturn:
    unplaced = diagnosis.why_unplaced(graph, run.photos, [])
    lines = [f"{run.source}: no model could be built.", *diagnosis.explain(unplaced)]
    with run.stages.output(run.out.report) as draft:
        write_failure_report(draft, run.photos, lines, unplaced)
    ending = f"{run.out.report} shows the photos. After adding more, the same command carries on."
    raise InputError("\n".join([*lines, ending]))


def refine_models(run: Run) -> None:
    out = run.out
    run.stages.check_models(out.sparse)
    log.info("Refining the cameras")
    if run.mapped is None:
        models = [read_model(out.mapped / str(n)) for n in range(len(list(out.mapped.glob("[0-9]*"))))]
        run.mapped = Attempt(run.context, strategies.first_plan(run.context, out.database), models)
    _finish(run, strategies.improved(run.mapped, by_judge=True))


def judge_model(run: Run) -> None:
    """Give a verdict to a model that an earlier release finished without one."""
    given, found, masks = GivenModel(*run.cameras[:2]), run.stages.findings, run.capture.masks(run.photos)
    check = judge_models([given], run.photos, masks, run.context.refinement)
    run.stages.findings = _findings(check, found.notes, found.unplaced, World())
    run.stages.finish("camera refinement")


@stage("points and report")
def _finish(run: Run, best: Attempt) -> None:
    out, stages, result, (mapped, *others) = run.out, run.stages, best.refined, best.models
    models = _triangulated(
        run, best.plan.database, [guesses.kept_apart(result.global_model, mapped), *others]
    )
    if not models or not models[0].num_points3D():
        _fail(run, best.plan.graph)
    if result.motions and result._global is None:
        models[0] = result.model  # COLMAP's triangulation knows no motions
    densest = max(models[0], result.global_model, key=lambda model: model.num_points3D())
    world = _world(run, densest, result.check.to_drop)
    for model in {id(m): m for m in (models[0], mapped, result.global_model, result.model)}.values():
        world.move_model(model)
    unplaced = diagnosis.why_unplaced(best.plan.graph, run.photos, models)
    check = (result.check.in_metres(result.model) if world.place else result.check).with_unplaced(unplaced)
    result = replace(_rescaled(result, world.scale), check=check)

    with atomic_output(out.dense) as draft:
        write_model(densest, draft)
    notes = [*best.notes, *result.summary().splitlines()[: -len(check.verdict_lines())]]
    notes += [*_write_models(run, models, result), *filter(None, [rigs.hint(run.photos, run.options)])]
    if world.place or world_key(run.options) or stages.wrote(out.world):
        with stages.output(out.world) as draft:
            draft.write_text(world_text(world, world_key(run.options)), encoding="utf-8")
    stages.findings = _findings(check, notes, unplaced, world)

    shown = replace(result, model=models[0], check=replace(check, verdict=stages.findings.verdict))
    tables, threads = set(residual_lines(world)), Threads(run.options.workers)
    summary = [line for line in ReconstructionResult.of(run).summary().splitlines() if line not in tables]
    page = partial(write_report, world=world, summary=summary, chapters=[out.keypoint_report])
    with stages.output(out.report) as draft:
        page(draft, "Reconstruction", run.photos, shown, mapped, threads=threads)


def _triangulated(
    run: Run, database: Path, models: list[pycolmap.Reconstruction]
) -> list[pycolmap.Reconstruction]:
    """The models with points from the database, which is given their cameras."""
    with run.stages.output(run.out.database) as draft:
        shutil.copyfile(database, draft)
        models = triangulate_models(models, draft, run.photos, run.options)
        if filecmp.cmp(draft, run.out.database, shallow=False):
            draft.unlink()
    return models


def _write_models(run: Run, models: list[pycolmap.Reconstruction], result: CameraResult) -> list[str]:
    """Write the models with their motions, masks and points. Returns sentences."""
    out, notes = run.out, []
    with run.stages.output(out.sparse) as draft:
        _write_numbered(models, draft)
        if result._global is not None:
            write_rolling(draft / out.rolling.name, result.model, result.motions, models[0])
            notes.append(describe_layout("sparse/rolling", "sparse/0"))
        elif result.motions:
            write_rolling(draft / out.model.name, result.model, result.motions)
        attachments = Attachments(run.folder, run.capture.masks(run.photos).files)
        for folder in draft.iterdir():
            text = attachments.text(attachments_path(out.sparse / folder.name, True))
            attachments_path(folder, True).write_text(text, encoding="utf-8")
    with run.stages.output(out.ply) as draft:
        write_points(models[0], draft)
    if result.check._masks is not None:
        with run.stages.output(out.masks) as draft:
            write_masks(result.check._masks, draft)
        notes.append(f"Masks for the fixed parts are in {out.masks.name}.")
    return notes


def _world(run: Run, model: pycolmap.Reconstruction, bad: Collection[str]) -> World:
    """The world of the model that this one replaces, unless the user asks for another or gives control."""
    control, (place, key) = control_of(run.options, run.photos), run.recorded_world()
    is_kept = control is None and world_key(run.options) in (key, [], ["keep"]) and not run.overwrite
    if is_kept and (files := look_for_model(run.out.model)) and (world := earlier_world(model, files.read())):
        return replace(world, place=place)
    return choose_world(run.options.world, model, run.photos, control, bad)


def _findings(check: CheckResult, notes: list[str], unplaced: dict[str, str], world: World) -> Findings:
    verdict, lines = with_world_verdict(check.verdict, check.verdict_lines(), world)
    doubts, praise = ([], lines) if verdict == GOOD else (lines, [])
    return Findings(unplaced, doubts, [*notes, *praise, *world.notes], verdict, list(check.to_drop))


def _rescaled(result: CameraResult, scale: float) -> CameraResult:
    """The result with its lengths scaled, but for those of its model."""
    factors = np.ones(9)
    factors[SHIFT] = scale
    motions = {
        name: PhotoMotion(rows, factors * photo, ms) for name, (rows, photo, ms) in result.motions.items()
    }
    changes = {
        name: replace(photo, distance=scale * photo.distance) for name, photo in result._photos.items()
    }
    return replace(result, motions=motions, _photos=changes)


@stage("dataset")
def export_dataset(run: Run) -> None:
    out, options = run.out, run.options
    if not run.may_export:
        if files_of(out.dataset):  # that of an earlier model, which may be all that is left of a good one
            names = (out.dataset.with_suffix(f".kept-{n}" if n > 1 else ".kept") for n in count(1))
            kept = out.dataset.rename(next(name for name in names if not os.path.lexists(name)))
            log.warning("The dataset of the earlier model is kept as %s.", kept)
        return
    run.stages.record(out.dataset)
    model, motions = run.cameras[:2]
    if not motions and look_for_model(out.dense):
        dense = read_model(out.dense)  # with the patches' points
        model = dense if _has_same_poses(dense, model) else model
    without = [] if options.exclude is None else named_photos(options.exclude, run.photos.sources)
    if without:
        log.info("Left out of the dataset, as asked: %s.", name_some(without))
    if (bad := run.stages.findings.to_drop) and not options.keep_bad:
        cause = "their cameras are bad or not in the largest rigid part"
        log.warning("Left out of the dataset, as %s: %s. --keep-bad keeps them.", cause, name_some(bad))
        without += bad
    shows_place = options.keep_metadata or options.world == "gps" or options.control is not None
    with output_folder(out.dataset, overwrite=True) as draft:
        notes = write_dataset(
            model,
            run.photos,
            draft,
            replace(options, work_dir=run.shared_options["work_dir"]),
            masks=run.masks,
            without=without,
            world=World(place=run.recorded_world()[0] if shows_place else {}),
            z_up=options.world != "keep",
            verdict=run.stages.findings.verdict,
            motions=motions,
        )
    if options.depth and run.stages.wrote(out.report) and out.report.exists():
        with run.stages.output(out.report) as draft:
            show_cloud(out.report, draft, read_model(out.model), out.dataset / "points.ply")
    log.info("%s", "\n".join(notes))


def _has_same_poses(model: pycolmap.Reconstruction, other: pycolmap.Reconstruction) -> bool:
    cameras, others = posed_cameras(model), posed_cameras(other)
    return cameras.keys() == others.keys() and all(
        np.allclose(camera.cam_from_world, others[name].cam_from_world, atol=1e-6)
        for name, camera in cameras.items()
    )
