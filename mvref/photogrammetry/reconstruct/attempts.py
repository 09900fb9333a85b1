"""One run of a mapper, and the findings on its models. The costly ones are made when first asked for."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.camera_models import SPHERICAL
from mvref.matching.pairs import natural_order
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.api.check import judge_models
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.uncertainty import rigid_parts
from mvref.photogrammetry.check.verdict import BAD, DOUBTFUL, FOLD, GOOD, LENS, MISFIT, SEAM, UNKNOWN
from mvref.photogrammetry.refine.method import refine_cameras
from mvref.photogrammetry.refine.options import CameraOptions
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.sfm import guesses
from mvref.photogrammetry.sfm.mapping import Plan, map_plan
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.resolution import Size

_WILD_ZOOMS = 2  # the ratio of the focal lengths of photos that are all of one size
_FAR_OFF = 3.0  # degrees; a mapper whose cameras refinement mostly rotates by more had wrong intrinsics


@dataclass
class Context:
    """What all attempts share. Without `masks`, there are no photos to look at, but only a database."""

    options: ReconstructOptions
    given: guesses.Cameras  # the first guess
    guessed: Collection[str] = ()  # the photos that share a camera only for want of EXIF
    masks: Masks | None = None
    refinement: CameraOptions = field(default_factory=CameraOptions)
    scratch: Path = Path()  # for databases with more matches
    attempts: list["Attempt"] = field(default_factory=list)


class Attempt:
    def __init__(self, context: Context, plan: Plan, stored: Sequence[pycolmap.Reconstruction] = ()) -> None:
        """`stored` are the models of an earlier run of the same plan."""
        self.context, self.plan, self.options = context, plan, context.options
        self.notes: list[str] = []  # on the strategies that led to it
        thinned = plan.graph.thinned(self.options.tuning.mapping.matches_per_pair)
        models = stored or map_plan(plan, thinned, self.options)
        found = [(model, _rigid_part(model, thinned)) for model in models]
        found.sort(key=lambda both: 0 if stored else -len(both[1]))
        self.models, self.parts = [model for model, _ in found], [part for _, part in found] or [set()]

    def edges_of(self, parts: Iterable[Collection[str]]) -> set[str]:
        """The photos in none of these parts or at the edge of one, by their names or by their matches."""
        order, counts = sorted(self.plan.cameras, key=natural_order), self.plan.graph.counts
        labels = {name: name for name in order} | {n: min(part) for part in [*parts][::-1] for n in part}
        links = [pair for step in (1, 2, 3) for pair in zip(order, order[step:], strict=False)]
        across = defaultdict(list)
        for a, b in sorted(counts, key=counts.__getitem__, reverse=True):
            for name in (a, b) if labels[a] != labels[b] else ():
                across[name].append((a, b))
        links += [pair for strongest in across.values() for pair in strongest[:2]]
        return {name for a, b in links if labels[a] != labels[b] for name in (a, b)}

    @property
    def is_free(self) -> bool:
        """Whether a remedy may change the intrinsics."""
        is_spherical = any(camera.model.name == SPHERICAL for camera in self.plan.cameras.values())
        return not ("focal" in self.plan.held or self.plan.rig or is_spherical)

    @cached_property
    def aspects(self) -> dict[Size, float]:
        """Those of squeezed photos. A camera that only pans or tilts leaves them open."""
        found = self.is_free and self.models and guesses.pixel_aspects(self.models[0], self.options.workers)
        return found or {}

    @cached_property
    def zooms(self) -> dict[str, float]:
        if not (self.is_free and self.models):
            return {}
        return guesses.other_zooms(
            self.models[0], self.context.guessed, self.plan.zoomed, self.options.workers
        )

    @cached_property
    def refined(self) -> CameraResult:
        """The largest model's cameras after refinement, with the judge's verdict."""
        model, graph = self.models[0], self.plan.graph
        options, masks = self.context.refinement, self.context.masks
        assert masks is not None
        stated = {n: c.mean_focal_length() for n, c in self.context.given.items() if c.has_prior_focal_length}
        # A flag may settle the camera model. Its values are the mapper's guess, and never to be held.
        held = guesses.held_terms(self.options) | ({"zoom"} if self.options.camera == "single" else set())
        wanted = ("focal", "radial", "radial2") if options.intrinsics == "focal" else ("focal",)
        free = frozenset(wanted) - held
        known: dict[str, Any] = {"focal_lengths": stated, "free_terms": free | {"rig"}, "matches": graph}
        known |= {"geotags": self.options.world in ("auto", "gps"), "is_users": False}
        try:
            return refine_cameras(model, masks.images, options, masks, held_terms=held, **known)
        except InputError as error:
            check = judge_models([GivenModel(model)], masks.images, masks, options, graph, refined=True)
            notes = (f"The cameras are the mapper's, as they could not be refined: {error}",)
            return CameraResult(model, False, check.error_px, check.error_px, {}, notes, 0.0, check, {})

    def _lacks(self, names: Collection[str]) -> bool:
        return len(set(names) - self.parts[0]) > self.options.tuning.mapping.missing_share * len(names)

    def is_weak(self) -> bool:
        return self.context.masks is not None and self._lacks(self.plan.cameras)

    def is_incomplete(self) -> bool:
        """Whether photos are left out although they have matches."""
        return self._lacks(self.plan.graph.matched_names())

    def is_too_narrow(self) -> bool:
        """Whether they may be left out for a distortion that a long focal length leaves open."""
        cameras = (camera for model in self.models[:1] for camera in model.cameras.values())
        return self.is_incomplete() and any(
            c.mean_focal_length() > 3 * max(c.width, c.height) for c in cameras
        )

    def has_seam(self) -> bool:
        return SEAM in self.refined.check.faults

    def has_wrong_intrinsics(self) -> bool:
        check, cameras = self.refined.check, self.models[0].cameras.values()
        rotated = np.median([change.rotation for change in self.refined._photos.values()] or 0)
        focal_lengths = [camera.mean_focal_length() for camera in cameras]
        sizes = {(camera.width, camera.height) for camera in cameras}
        is_wild = len(sizes) == 1 and max(focal_lengths) > _WILD_ZOOMS * min(focal_lengths)
        is_bad = check.verdict == BAD and FOLD not in check.faults
        return self.is_free and bool(LENS in check.faults or is_bad or rotated > _FAR_OFF or is_wild)

    def is_broken(self) -> bool:
        return self.refined.check.verdict == BAD or FOLD in self.refined.check.faults

    def misfits(self) -> bool:
        return self.is_broken() or MISFIT in self.refined.check.faults

    def places_more(self, other: "Attempt") -> bool:
        return len(self.parts[0]) > len(other.parts[0])

    def places_as_many(self, other: "Attempt") -> bool:
        return not other.places_more(self)

    def loses_few(self, other: "Attempt") -> bool:
        """More matches can cost one mapper a few photos, and still let the next one place all."""
        return len(self.parts[0]) >= 0.8 * len(other.parts[0])

    def fits_far_better(self, other: "Attempt") -> bool:
        new, old = (attempt.models[0].compute_mean_reprojection_error() for attempt in (self, other))
        return self.places_as_many(other) and new < old / 2

    def is_judged_better(self, other: "Attempt") -> bool:
        """Whether it wins after refinement: by its verdict, then by its good photos, then by its error."""
        new, old = self.refined.check, other.refined.check
        rank, old_rank = ((BAD, UNKNOWN, DOUBTFUL, GOOD).index(check.verdict) for check in (new, old))
        size, old_size = (sum(c.photos[n].verdict == GOOD for n in [*c.parts, ()][0]) for c in (new, old))
        return 2 * size >= old_size and (rank, size, 0.9 * old.error_px) > (old_rank, old_size, new.error_px)


def _rigid_part(model: pycolmap.Reconstruction, graph: ViewGraph) -> set[str]:
    """The photos of a model's largest rigid part that their matches mostly support."""
    given, support = GivenModel(model), graph.support(model)
    with np.errstate(all="ignore"):
        parts = rigid_parts(given.cameras, given.tracks())
    return {given.names[i] for part in parts[:1] for i in part if support[given.names[i]] >= 0}
