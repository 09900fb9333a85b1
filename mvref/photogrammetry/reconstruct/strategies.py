"""What is tried when a model falls short: one ordered list of findings and remedies, under one budget."""

import logging
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mvref.colmap_api import COLMAP_4, pycolmap, require_colmap_4
from mvref.errors import InputError
from mvref.geometry.camera_models import SPHERICAL, TERMS
from mvref.io.scene import name_some
from mvref.photogrammetry.reconstruct.attempts import Attempt, Context
from mvref.photogrammetry.sfm import lenses, rigs
from mvref.photogrammetry.sfm.database import read_cameras
from mvref.photogrammetry.sfm.frontend import track_photos
from mvref.photogrammetry.sfm.mapping import Plan
from mvref.photogrammetry.sfm.options import MappingSettings, ReconstructOptions, SfmTuning
from mvref.threads import Threads

BUDGET = 10  # runs of a mapper in one reconstruction

log = logging.getLogger(__name__)


class Finding(NamedTuple):
    text: str
    holds: Callable[[Attempt], object]
    is_mended: Callable[[Attempt, Attempt], bool]  # whether a new attempt replaces the best so far
    by_judge: bool = False  # such a finding costs a refinement of the cameras, so those come last


class Strategy(NamedTuple):
    finding: Finding
    text: str
    remedy: Callable[[Attempt], Plan]  # one that was tried before is passed over


def _is_free(best: Attempt) -> bool:
    """Whether a remedy may change the intrinsics."""
    is_spherical = any(camera.model.name == SPHERICAL for camera in best.plan.cameras.values())
    return not ("focal" in best.plan.held or best.plan.rig or is_spherical)


UNKNOWN_RIG = Finding(
    "The cameras' poses in the rig are known now",
    lambda best: best.options.camera == "rig" and best.models,
    lambda new, best: True,
)
SQUEEZED = Finding(
    "The photos were squeezed along one axis",
    lambda best: _is_free(best) and best.options.camera_model is None and best.aspects,
    Attempt.places_as_many,
)
OPEN_ASPECT = Finding(
    "The camera rotated about one axis only, which leaves a second focal length open",
    lambda best: best.has_two_focal_lengths and best.square_cameras,
    lambda new, best: True,
)
ZOOMED = Finding(
    "Some photos have another zoom", lambda best: _is_free(best) and best.zooms, Attempt.places_as_many
)
FALSE_ZOOMS = Finding("A wrong distortion may be passing for zooms", ZOOMED.holds, Attempt.fits_far_better)
WEAK = Finding(
    "Some photos have too few matches",
    lambda best: best.context.masks and best.left_out(best.plan.cameras),
    lambda new, best: True,
)
LONG = Finding(
    "The view is too narrow to show a distortion",
    lambda best: (
        best.models
        and all(c.mean_focal_length() > 3 * max(c.width, c.height) for c in best.models[0].cameras.values())
    ),
    Attempt.places_more,
)
LEFT_OUT = Finding(
    "Photos are left out", lambda best: best.left_out(best.graph.matched_names()), Attempt.places_more
)
WRONG_INTRINSICS = Finding(
    "The intrinsics seem wrong",
    lambda best: _is_free(best) and best.has_wrong_intrinsics,
    Attempt.is_judged_better,
    True,
)
MISFIT = Finding("The model is in doubt", lambda best: best.misfits, Attempt.is_judged_better, True)


def _with_mapper(mapper: str) -> Callable[[Attempt], Plan]:
    def remedy(best: Attempt) -> Plan:
        is_allowed = mapper != "global" or (COLMAP_4 and best.options.mapper != "incremental")
        return replace(best.plan, mapper=mapper) if is_allowed else best.plan

    return remedy


def _from_guess(change: Callable[[lenses.Cameras], lenses.Cameras]) -> Callable[[Attempt], Plan]:
    return lambda best: replace(best.plan, cameras=change(best.context.given), zoomed=frozenset())


def _two_focal_lengths(best: Attempt) -> Plan:
    return _from_guess(lambda given: lenses.with_aspects(given, best.aspects))(best)


def _one_focal_length(best: Attempt) -> Plan:
    assert best.square_cameras is not None
    return replace(best.plan, cameras=best.square_cameras, held=frozenset(TERMS))


def _zooms_apart(best: Attempt) -> Plan:
    cameras = lenses.with_focal_lengths(best.plan.cameras, best.zooms)
    return replace(best.plan, cameras=cameras, zoomed=best.plan.zoomed.union(best.zooms))


def _cameras_apart(only_left_out: bool) -> Callable[[Attempt], Plan]:
    def remedy(best: Attempt) -> Plan:
        names = set(best.context.guessed) - best.plan.zoomed - (best.placed if only_left_out else set())
        cameras = lenses.separated(best.plan.cameras, names if _is_free(best) else ())
        return replace(best.plan, cameras=cameras, mapper="patient")

    return remedy


def _tracked(best: Attempt) -> Plan:
    context, cameras = best.context, {name: best.plan.cameras[name] for name in sorted(best.weak_place)}
    assert context.masks is not None
    database = shutil.copyfile(best.plan.database, context.scratch / "tracked.db")
    track_photos(
        database, best.graph, cameras, context.masks, Threads(best.options.workers, best.options.progress)
    )
    return replace(best.plan, database=database)


def _undistorted(best: Attempt) -> Plan:
    return replace(best.plan, held=best.plan.held | {"radial"})


def _as_rig(best: Attempt) -> Plan:
    cameras = lenses.as_fitted(best.plan.cameras, best.models)
    return replace(best.plan, cameras=cameras, rig=rigs.calibrate(best.models))


# Squeezed photos would pass for several zooms, so they come first; but a small model may not show them.
_UNSQUEEZE = (
    Strategy(SQUEEZED, "with two focal lengths", _two_focal_lengths),
    Strategy(OPEN_ASPECT, "with the one that is determined", _one_focal_length),
)
STRATEGIES = (
    Strategy(WEAK, "with points that are tracked there", _tracked),
    Strategy(LONG, "without one", _undistorted),
    Strategy(UNKNOWN_RIG, "with the rig held rigid", _as_rig),
    *_UNSQUEEZE,
    Strategy(FALSE_ZOOMS, "without it", _undistorted),
    # A small difference in zoom shows only once the large ones are gone.
    *[Strategy(ZOOMED, "with a focal length for each of them", _zooms_apart)] * 3,
    Strategy(LEFT_OUT, "with the incremental mapper", _with_mapper("quick")),
    Strategy(LEFT_OUT, "from fewer matches for each", _with_mapper("patient")),
    Strategy(LEFT_OUT, "with the global mapper", _with_mapper("global")),
    Strategy(LEFT_OUT, "with a camera for each of them", _cameras_apart(only_left_out=True)),
    Strategy(LEFT_OUT, "with a camera for every photo", _cameras_apart(only_left_out=False)),
    *_UNSQUEEZE,
    Strategy(
        WRONG_INTRINSICS, "without the focal lengths of the EXIF tags", _from_guess(lenses.without_priors)
    ),
    Strategy(
        WRONG_INTRINSICS, "with one camera for all photos of a size", _from_guess(lenses.shared_by_size)
    ),
    Strategy(MISFIT, "with the global mapper", _with_mapper("global")),
)


def improved(best: Attempt, by_judge: bool) -> Attempt:
    """The best attempt, after those strategies that need the judge, or after those that do not."""
    tried = best.context.tried
    tried += [] if _key(best.plan) in tried else [_key(best.plan)]
    for finding, text, remedy in STRATEGIES:
        if finding.by_judge != by_judge or len(tried) >= BUDGET or not finding.holds(best):
            continue
        if _key(plan := remedy(best)) in tried:
            continue
        tried.append(_key(plan))
        log.info("%s, so mapping again %s", finding.text, text)
        new = Attempt(best.context, plan)
        is_kept = bool(new.models) and finding.is_mended(new, best)
        log.debug(
            "That places %d photos against %d, and is %s",
            len(new.placed),
            len(best.placed),
            "kept" if is_kept else "dropped",
        )
        if is_kept:
            best = new
            best.notes = (f"A first model was in doubt. This one was built {text}.",) * by_judge
    return best


def mapped(context: Context, database: Path) -> Attempt:
    """The best attempt that can be told without the judge. The database is left as it is."""
    if is_global := context.options.mapper == "global":
        require_colmap_4("--mapper global")
    held = lenses.held_terms(context.options)
    first = Attempt(context, Plan(database, context.given, "global" if is_global else "quick", held))
    best = improved(first, by_judge=False)
    if best.has_two_focal_lengths:
        log.warning("%s, so they get two focal lengths", SQUEEZED.text)
    elif (
        context.options.camera_model
        and (aspects := _is_free(best) and (first.aspects or best.aspects))
        and not best.square_cameras
    ):
        sizes = name_some([f"{width} x {height}" for width, height in aspects])
        raise InputError(
            f"The photos of {sizes} were squeezed along one axis, which needs two focal lengths; use "
            "--camera-model OPENCV"
        )
    return best


def map_photos(
    database: Path,
    mapper: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    settings: MappingSettings = MappingSettings(),
) -> list[pycolmap.Reconstruction]:
    """The models of any database, the largest first, by the strategies that need no photos."""
    options = ReconstructOptions(
        mapper=mapper, seed=seed, threads=threads, tuning=SfmTuning(mapping=settings)
    )
    return mapped(Context(options, read_cameras(database)), database).models


def _key(plan: Plan) -> object:
    cameras = lenses.grouped(plan.cameras, {name: camera.camera_id for name, camera in plan.cameras.items()})
    values = {name: (c.camera_id, c.model, *c.params) for name, c in cameras.items()}
    return replace(plan, cameras={}, rig=None), values, bool(plan.rig)
