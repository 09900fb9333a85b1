"""What is tried when a model falls short: one ordered list of findings and remedies, under one budget."""

import logging
import shutil
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mvref.colmap_api import COLMAP_4, pycolmap, require_colmap_4
from mvref.errors import InputError
from mvref.io.scene import name_some
from mvref.photogrammetry.reconstruct.attempts import Attempt, Context
from mvref.photogrammetry.sfm import guesses, rigs
from mvref.photogrammetry.sfm.database import read_cameras
from mvref.photogrammetry.sfm.frontend import track_photos
from mvref.photogrammetry.sfm.mapping import Plan
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph

BUDGET = 10  # runs of a mapper in one reconstruction

log = logging.getLogger(__name__)


class Strategy(NamedTuple):
    text: str  # what was found, and what is done about it
    finding: Callable[[Attempt], object]
    remedy: Callable[[Attempt], Plan]  # no plan is mapped twice
    is_better: Callable[[Attempt, Attempt], bool] = Attempt.places_more

    @property
    def needs_judge(self) -> bool:
        return self.is_better is Attempt.is_judged_better


def _tracked(best: Attempt, parts: Iterable[Collection[str]] = ()) -> Plan:
    plan, context, names = best.plan, best.context, best.edges_of(parts or best.parts)
    if context.masks is None or names <= plan.tracked:
        return plan
    context.scratch.mkdir(parents=True, exist_ok=True)
    database = shutil.copyfile(plan.database, context.scratch / f"tracked-{len(context.attempts)}.db")
    track_photos(
        database, plan.graph, {n: plan.cameras[n] for n in sorted(names)}, context.masks, best.options
    )
    return replace(plan, database=database, graph=ViewGraph.read(database), tracked=plan.tracked | names)


def _tracked_at_seams(best: Attempt) -> Plan:
    return _tracked(best, best.refined.check.parts)


def _as_rig(best: Attempt) -> Plan:
    cameras = guesses.as_fitted(best.plan.cameras, best.models)
    return replace(best.plan, cameras=cameras, rig=rigs.calibrate(best.models))


def _undistorted(best: Attempt) -> Plan:
    return replace(best.plan, held=best.plan.held | {"radial"})


def _with_mapper(mapper: str, best: Attempt) -> Plan:
    is_allowed = mapper != "global" or (COLMAP_4 and best.options.mapper != "incremental")
    return replace(best.plan, mapper=mapper) if is_allowed else best.plan


def _cameras_apart(best: Attempt) -> Plan:
    names = set(best.context.guessed if best.is_free else ())
    names -= {name for model in best.models[:1] for name in guesses.cameras_of(model)}
    return replace(best.plan, cameras=guesses.separated(best.plan.cameras, names), mapper="patient")


def _guess(change: Callable[[guesses.Cameras], guesses.Cameras], best: Attempt) -> Plan:
    return replace(best.plan, cameras=change(best.context.given), zoomed=frozenset())


def _shared(best: Attempt) -> Plan:
    return replace(_guess(guesses.shared_by_size, best), held=_undistorted(best).held)


def _two_focal_lengths(best: Attempt) -> Plan:
    if best.options.camera_model:
        sizes = name_some([f"{width} x {height}" for width, height in best.aspects])
        raise InputError(f"The photos of {sizes} were squeezed along one axis; use --camera-model OPENCV")
    return _guess(lambda given: guesses.with_aspects(given, best.aspects), best)


def _zooms_apart(best: Attempt) -> Plan:
    cameras = guesses.with_focal_lengths(best.plan.cameras, best.zooms)
    return replace(best.plan, cameras=cameras, zoomed=best.plan.zoomed.union(best.zooms))


_quick, _patient, _global = (partial(_with_mapper, mapper) for mapper in ("quick", "patient", "global"))
_no_exif = partial(_guess, guesses.without_priors)
_as_many, _judged = Attempt.places_as_many, Attempt.is_judged_better
_incomplete, _wrong = Attempt.is_incomplete, Attempt.has_wrong_intrinsics

STRATEGIES = (
    Strategy(
        "Some photos share few keypoints, so their pixels are tracked",
        Attempt.is_weak,
        _tracked,
        Attempt.loses_few,
    ),
    Strategy(
        "The rig is calibrated and held rigid",
        lambda a: a.options.camera == "rig" and a.models,
        _as_rig,
        lambda new, best: True,
    ),
    Strategy("The view is narrow, so it is mapped without distortion", Attempt.is_too_narrow, _undistorted),
    Strategy("Photos are left out, so the incremental mapper is used", _incomplete, _quick),
    Strategy("Photos are left out, so fewer matches may place one", _incomplete, _patient),
    Strategy("Photos are left out, so the global mapper is used", _incomplete, _global),
    Strategy("Photos are left out, so each of them gets a separate camera", _incomplete, _cameras_apart),
    # Squeezed photos would pass for several zooms, and so would a wrong distortion.
    Strategy(
        "The photos were squeezed, so they get two focal lengths",
        lambda a: a.aspects,
        _two_focal_lengths,
        _as_many,
    ),
    Strategy(
        "The distortion is in doubt, so it is left to the refinement",
        lambda a: a.zooms,
        _undistorted,
        Attempt.fits_far_better,
    ),
    # A small difference in zoom shows only once the large ones are gone.
    *3 * [Strategy("Other zooms get separate cameras", lambda a: a.zooms, _zooms_apart, _as_many)],
    # The judge's findings cost a refinement of the cameras, so they come last.
    Strategy(
        "The model has a seam, so pixels are tracked there", Attempt.has_seam, _tracked_at_seams, _judged
    ),
    Strategy("The model misfits, so weakly placed photos are left out", Attempt.misfits, _quick, _judged),
    Strategy("The intrinsics seem wrong, so EXIF's focal lengths are ignored", _wrong, _no_exif, _judged),
    Strategy("The intrinsics seem wrong, so all photos of a size share them", _wrong, _shared, _judged),
    Strategy("The model is broken, so the global mapper is used", Attempt.is_broken, _global, _judged),
)


def improved(best: Attempt, by_judge: bool) -> Attempt:
    """The best attempt, after those strategies that need the judge, or after those that do not."""
    context, attempts = best.context, best.context.attempts
    attempts += [] if attempts else [best]
    compared = [best] if by_judge else list(attempts)
    for strategy in STRATEGIES:
        if strategy.needs_judge != by_judge or len(attempts) >= BUDGET or not strategy.finding(best):
            continue
        plan = strategy.remedy(best)
        new = next((attempt for attempt in attempts if attempt.plan.key == plan.key), None)
        if new is None:
            attempts.append(new := Attempt(context, plan))
        new.plan = plan  # an earlier attempt's database may have moved since
        if new not in compared:
            compared.append(new)
            is_kept = bool(new.models) and strategy.is_better(new, best)
            outcome = len(new.parts[0]), "kept" if is_kept else "dropped"
            log.info("%s. That model places %d photos, and is %s.", strategy.text, *outcome)
            if is_kept:
                best, new.notes = new, list(dict.fromkeys([*(new.notes or best.notes), f"{strategy.text}."]))
    return best


def mapped(context: Context, database: Path) -> Attempt:
    """The best attempt that can be told without the judge. The database is left as it is."""
    return improved(Attempt(context, first_plan(context, database)), by_judge=False)


def first_plan(context: Context, database: Path) -> Plan:
    if is_global := context.options.mapper == "global":
        require_colmap_4("--mapper global")
    mapper, held = "global" if is_global else "quick", guesses.held_terms(context.options)
    return Plan(database, ViewGraph.read(database), context.given, mapper, held)


def map_photos(database: Path, mapper: str, seed: int, threads: int) -> list[pycolmap.Reconstruction]:
    """The models of any database, the largest first, by the strategies that need no photos."""
    options = ReconstructOptions(mapper=mapper, seed=seed, threads=threads)
    return mapped(Context(options, read_cameras(database)), database).models
