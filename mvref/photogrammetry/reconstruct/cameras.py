"""From the mapper's models to refined cameras in their world, with a verdict and a report."""

import filecmp
import logging
import shutil
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.shutter import SHIFT, PhotoMotion
from mvref.io.colmap.model import look_for_model, read_model, write_model
from mvref.io.outputs.atomic import atomic_output
from mvref.io.ply import write_points
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.world import choose_world, earlier_world, with_world_verdict
from mvref.photogrammetry.check.fixed import write_masks
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import GOOD
from mvref.photogrammetry.formats.attachments import Attachments, attachments_path
from mvref.photogrammetry.formats.motion import write_rolling
from mvref.photogrammetry.formats.positions import world_text
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.reconstruct.attempts import Attempt
from mvref.photogrammetry.reconstruct.mapping import fail, write_models
from mvref.photogrammetry.reconstruct.result import ReconstructionResult
from mvref.photogrammetry.reconstruct.resume import world_key
from mvref.photogrammetry.reconstruct.run import Run, control_of
from mvref.photogrammetry.reconstruct.strategies import improved
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.refine.shutter import describe_layout
from mvref.photogrammetry.report.page import write_report
from mvref.photogrammetry.report.survey import residual_lines
from mvref.photogrammetry.sfm import diagnosis, lenses, rigs
from mvref.photogrammetry.sfm.mapping import Plan
from mvref.photogrammetry.sfm.points import triangulate_models
from mvref.progress import stage
from mvref.runtime.stages import Findings
from mvref.threads import Threads

log = logging.getLogger(__name__)


def refine_models(run: Run) -> None:
    out = run.out
    run.stages.check_models(out.sparse)
    log.info("Refining the cameras")
    if run.mapped is None:
        models = [read_model(out.mapped / str(n)) for n in range(len(list(out.mapped.glob("[0-9]*"))))]
        plan = Plan(out.database, run.context.given, held=lenses.held_terms(run.options))
        run.mapped = Attempt(run.context, plan, models)
    _finish(run, improved(run.mapped, by_judge=True))


def judge_model(run: Run) -> None:
    """Give a verdict to a model that an earlier release finished without one."""
    check, found = run.context.judge(GivenModel(*run.cameras[:2])), run.stages.findings
    run.stages.findings = _findings(check, found.notes, found.unplaced, World())
    run.stages.finish("camera refinement")


@stage("points and report")
def _finish(run: Run, best: Attempt) -> None:
    out, stages, result, (mapped, *others) = run.out, run.stages, best.refined, best.models
    models = _triangulated(run, [lenses.kept_apart(result.global_model, mapped), *others])
    if not models or not models[0].num_points3D():
        fail(run, best.graph)
    if result.motions and result._global is None:
        models[0] = result.model  # COLMAP's triangulation knows no motions
    densest = max(models[0], result.global_model, key=lambda model: model.num_points3D())
    world = _world(run, densest, result.check.to_drop)
    for model in {id(m): m for m in (models[0], mapped, result.global_model, result.model)}.values():
        world.move_model(model)
    unplaced = diagnosis.why_unplaced(best.graph, run.photos, models)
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
    summary, tables = ReconstructionResult.of(run).summary().splitlines(), set(residual_lines(world))
    page = partial(
        write_report, world=world, chapters=[out.keypoint_report], threads=Threads(run.options.workers)
    )
    with stages.output(out.report) as draft:
        page(
            draft,
            "Reconstruction",
            run.photos,
            shown,
            mapped,
            summary=[x for x in summary if x not in tables],
        )


def _triangulated(run: Run, models: list[pycolmap.Reconstruction]) -> list[pycolmap.Reconstruction]:
    """The models with points from the database, which is given their cameras."""
    with run.stages.output(run.out.database) as draft:
        shutil.copyfile(run.out.database, draft)
        models = triangulate_models(models, draft, run.photos, run.options)
        if filecmp.cmp(draft, run.out.database, shallow=False):
            draft.unlink()
    return models


def _write_models(run: Run, models: list[pycolmap.Reconstruction], result: CameraResult) -> list[str]:
    """Write the models with their motions, masks and points. Returns sentences."""
    out, notes = run.out, []
    with run.stages.output(out.sparse) as draft:
        write_models(models, draft)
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
