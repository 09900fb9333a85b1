"""One run of a mapper, and what can be found out about its models. Each finding is made when first asked."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.matching.pairs import natural_order
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.check import judge_models
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.uncertainty import rigid_parts
from mvref.photogrammetry.check.verdict import BAD, BETTER, DOUBTFUL, FOLD, GOOD, LENS, UNKNOWN, WORSE
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.sfm import lenses
from mvref.photogrammetry.sfm.mapping import Plan, map_plan
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.resolution import Size

_RANKS = GOOD, DOUBTFUL, UNKNOWN, BAD
_WILD_ZOOMS = np.log(2)  # between the focal lengths of photos that are all of one size
_CLEAR_GAIN = 1.0  # dB
_FAR_OFF = 3.0  # degrees; a mapper whose cameras refinement mostly rotates by more had wrong intrinsics

log = logging.getLogger(__name__)


@dataclass
class Context:
    """What all attempts share. Without `masks`, there are no photos to look at, but only a database."""

    options: ReconstructOptions
    given: lenses.Cameras  # the first guess
    guessed: Collection[str] = ()  # the photos that share a camera only for want of EXIF
    masks: Masks | None = None
    scratch: Path = Path()  # for a database with more matches
    refinement: dict[str, Any] = field(default_factory=dict)  # the options for the cameras'
    graphs: dict[Path, ViewGraph] = field(default_factory=dict)
    tried: list[object] = field(default_factory=list)  # a key for each plan

    @property
    def photos(self) -> ImageSet:
        assert self.masks is not None
        return self.masks.images

    def judge(self, *models: GivenModel, matches: ViewGraph | None = None) -> CheckResult:
        assert self.masks is not None
        return judge_models(
            list(models), self.photos, self.masks, CameraOptions(**self.refinement), matches, refined=True
        )


class Attempt:
    """`models` are those of an earlier run of the same plan, if there was one."""

    def __init__(
        self, context: Context, plan: Plan, models: list[pycolmap.Reconstruction] | None = None
    ) -> None:
        self.context, self.plan, self.options = context, plan, context.options
        self.notes: tuple[str, ...] = ()  # on how it came about
        if plan.database not in context.graphs:
            context.graphs[plan.database] = ViewGraph.read(plan.database)
        self.graph = context.graphs[plan.database]
        self.models = map_plan(plan, self._thinned, self.options) if models is None else models

    @cached_property
    def _thinned(self) -> ViewGraph:
        return self.graph.thinned(self.options.tuning.mapping.matches_per_pair)

    @cached_property
    def parts(self) -> list[set[str]]:
        """For each model, the photos of its largest rigid part that their matches mostly support."""
        with np.errstate(all="ignore"):
            given = [GivenModel(model) for model in self.models]
            rigid = [[*rigid_parts(one.cameras, one.tracks()), []][0] for one in given]
        supports = map(self._thinned.support, self.models)
        return [
            {one.names[i] for i in images if support[one.names[i]] >= 0}
            for one, images, support in zip(given, rigid, supports, strict=True)
        ]

    @property
    def placed(self) -> set[str]:
        return self.parts[0] if self.models else set()

    def left_out(self, among: Collection[str]) -> bool:
        return len(set(among) - self.placed) > self.options.tuning.mapping.missing_share * len(among)

    @property
    def weak_place(self) -> set[str]:
        """The photos in no part or at the edge of one, by their names or by their matches."""
        labels = {name: min(part) for part in reversed(self.parts) for name in part}
        order = sorted(self.plan.cameras, key=natural_order)
        links = [pair for step in (1, 2, 3) for pair in zip(order, order[step:], strict=False)]
        strongest = sorted(self.graph.matches, key=self.graph.counts.__getitem__, reverse=True)
        across = [(a, b) for a, b in strongest if labels.get(a, a) != labels.get(b, b)]
        links += [pair for name in order for pair in [p for p in across if name in p][:2]]
        return {name for a, b in links if labels.get(a, a) != labels.get(b, b) for name in (a, b)}

    @cached_property
    def aspects(self) -> dict[Size, float]:
        return lenses.pixel_aspects(self.models[0], self.options.workers) if self.models else {}

    @cached_property
    def square_cameras(self) -> lenses.Cameras | None:
        """Those with one focal length, if the model does not determine a second."""
        return lenses.square_if_aspect_is_open(self.models[0], self.context.given)

    @property
    def has_two_focal_lengths(self) -> bool:
        """Whether the plan gives them to a camera that was guessed to have one."""
        counts = (
            (len(c[name].focal_length_idxs()) for c in (self.plan.cameras, self.context.given))
            for name in self.plan.cameras
        )
        return bool(self.models) and any(now > first for now, first in counts)

    @cached_property
    def zooms(self) -> dict[str, float]:
        guessed, known = self.context.guessed, self.plan.zoomed
        return lenses.other_zooms(self.models[0], guessed, known, self.options.workers) if self.models else {}

    @cached_property
    def refined(self) -> CameraResult:
        """The largest model's cameras after refinement, with the judge's verdict."""
        context, model, options = self.context, self.models[0], CameraOptions(**self.context.refinement)
        stated = {n: c.mean_focal_length() for n, c in context.given.items() if c.has_prior_focal_length}
        # A flag may settle the camera model. Its values are the mapper's guess, and never to be held.
        held = lenses.held_terms(self.options) | ({"zoom"} if self.options.camera == "single" else set())
        free = frozenset(("focal", "radial", "radial2") if options.intrinsics == "focal" else ()) - held
        try:
            return refine_cameras(
                model,
                context.photos,
                options,
                context.masks,
                held_terms=held,
                free_terms=free | {"rig"},
                focal_lengths=stated,
                geotags=self.options.world in ("auto", "gps"),
                is_users=False,
                matches=self.graph,
            )
        except InputError as error:
            check = context.judge(GivenModel(model), matches=self.graph)
            notes = (f"The cameras are the mapper's, as they could not be refined: {error}",)
            return CameraResult(model, False, check.error_px, check.error_px, {}, notes, 0.0, check, {})

    @property
    def has_wrong_intrinsics(self) -> bool:
        check, cameras = self.refined.check, self.models[0].cameras.values()
        rotated = np.median([change.rotation for change in self.refined._photos.values()] or 0)
        is_one_size = len({(camera.width, camera.height) for camera in cameras}) == 1
        focal_lengths = np.log([camera.mean_focal_length() or 1 for camera in cameras])
        is_bad = check.verdict == BAD and FOLD not in check.faults
        is_wild = is_one_size and np.ptp(focal_lengths) > _WILD_ZOOMS
        return bool(LENS in check.faults or is_bad or rotated > _FAR_OFF or is_wild)

    @property
    def misfits(self) -> bool:
        return self.refined.check.verdict in (DOUBTFUL, BAD)

    def places_more(self, other: "Attempt") -> bool:
        return len(self.placed) > len(other.placed)

    def places_as_many(self, other: "Attempt") -> bool:
        return len(self.placed) >= len(other.placed)

    def fits_far_better(self, other: "Attempt") -> bool:
        new, old = (attempt.models[0].compute_mean_reprojection_error() for attempt in (self, other))
        return self.places_as_many(other) and new < old / 2

    def is_judged_better(self, other: "Attempt") -> bool:
        """Whether it wins after refinement, on evidence in which a photo with no camera counts against it."""
        new, old = self.refined, other.refined
        against = self.context.judge(
            *(GivenModel(one.model, one.motions) for one in (new, old)), matches=self.graph
        ).against
        assert against is not None
        rank, old_rank = (_RANKS.index(result.check.verdict) for result in (new, old))
        if rank < old_rank:  # wrong intrinsics can fit a little better than the right ones
            return against.verdict != WORSE or new.model.num_reg_images() >= old.model.num_reg_images()
        # Neither model is the user's, so a few photos that get worse need not veto a clear gain.
        is_clear = against.gain_db > max(_CLEAR_GAIN, 3 * against.gain_uncertainty_db)
        return rank == old_rank and (against.verdict == BETTER or is_clear)
