"""The one place that chooses which intrinsics, and whether a rig, are calibrated.

Every candidate term is fitted at once, under its prior. Those that the photos do not need then go back to
their priors, one by one, and what is left must help the held-out tracks.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvref.geometry.camera_models import extended, parameter_names, terms_of
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.adjustment.adjust import adjust, normal_equations
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.factorisation import factorised
from mvref.photogrammetry.adjustment.intrinsics import Intrinsics
from mvref.photogrammetry.adjustment.problem import Extrinsics, Prior, Problem, diagonal
from mvref.photogrammetry.adjustment.triangulation import held_out_costs, is_lower, refit_points, scene_depth
from mvref.photogrammetry.refine.options import IntrinsicsSettings
from mvref.threads import Threads

# In the order in which they are given up. "rig" stands for the poses of a rig's cameras within it.
_TERMS = ("rig", "radial3", "tangential", "centre", "radial2", "aspect", "radial", "focal")
_NEEDED_BY = {"radial": "radial2", "radial2": "radial3"}
# These are hard to tell from a rotation of the camera, and readily soak up other errors. `auto` frees them
# only for a large gain, and only in a camera that took many photos.
_DELICATE_TERMS, _DELICATE_PHOTOS = frozenset({"centre", "tangential", "rig"}), 8
_ALIKE_FOCAL_LENGTHS = 1.1  # the largest ratio between neighbours that may be one camera
# The trials use this many observations for each camera, within these bounds for each image.
_OBSERVATIONS, _OBSERVATIONS_PER_IMAGE = 30_000, (100, 600)
_PRIOR_COST = 6e-4  # of one standard deviation, in squared loss scales for each observation
_RIG_SIGMA = 0.03  # radians, and shares of the scene's depth
_CURVATURE = 0.75  # of the Cauchy loss, as a share of that of the reweighted normal equations
_DETERMINED = 0.05  # the share of the cost that a move by one standard deviation must remove, to be believed
_HOPELESS = 0.3  # a trial that costs this much more than another is not followed up
_LEAST_ZOOM = 0.03  # the range of the focal lengths, as a share of their mean

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """The terms that are free, and the cameras whose intrinsics and rigs are the means of their priors."""

    means: CameraSet
    terms: frozenset[str] = frozenset()
    mode: str = "auto"  # the option `intrinsics`
    held: frozenset[str] = frozenset()  # terms that are never free; "zoom" keeps a focal length shared
    unshared: frozenset[str] = frozenset()  # terms that each photo has to itself

    @cached_property
    def block(self) -> Intrinsics:
        cameras, terms, groups = [], [], self.means.camera_of
        for camera, photos in zip(self.means.intrinsics, np.bincount(groups), strict=True):
            cautious = self.mode == "auto" and photos < _DELICATE_PHOTOS
            terms.append((self.terms - _DELICATE_TERMS if cautious else self.terms) - self.held)
            # Few programs read the one fisheye model that has tangential terms.
            added = terms[-1] - {"tangential"} if camera.is_fisheye else terms[-1]
            model = camera.model if self.mode == "focal" else extended(camera.model, added)
            cameras.append(camera.converted(model))
        if not self.unshared:
            return Intrinsics(cameras, terms)
        return Intrinsics([cameras[g] for g in groups], [terms[g] for g in groups], groups, self.unshared)

    def widest(self) -> "Calibration":
        """The same cameras with every term free that their number of photos allows."""
        return replace(self, terms=frozenset(_TERMS))

    def candidates(self) -> "Calibration":
        """The same cameras with every term free that the mode allows."""
        return replace(self, terms=self.terms | {"aspect"}) if self.mode == "focal" else self.widest()

    def apply(self, cameras: CameraSet) -> CameraSet:
        """`cameras` with every parameter that is not free at its prior."""
        camera_of = np.arange(len(cameras)) if self.unshared else self.means.camera_of
        now = [
            _mean_camera(
                [cameras.camera(image).converted(self.block.means[number].model) for image in images]
            )
            for number, images in rows_by_label(camera_of)
        ]
        offsets = self.block.offsets(replace(cameras, intrinsics=tuple(now)))
        rig = (cameras if "rig" in self.terms - self.held else self.means).cam_from_rig
        means = replace(cameras, intrinsics=tuple(self.block.means), camera_of=camera_of, cam_from_rig=rig)
        return self.block.stepped(means, offsets)

    def problem(self, cameras: CameraSet, tracks: Tracks, scale: float) -> Problem:
        """The free terms' blocks and priors, for adjusting these tracks under a loss of this `scale`.

        The errors of observations go together, so they say far less than their number suggests. Where the
        motion leaves a parameter open, as a flight over flat ground does the focal length, they would carry
        it any distance. So a prior is weighed against the whole cost of the observations that it concerns.
        """
        costs = _PRIOR_COST * scale**2 * (1 + tracks.observations_by_image(len(cameras)))

        def weights(block: Intrinsics | Extrinsics) -> np.ndarray:
            columns = block.columns(cameras)
            return np.sqrt(np.bincount(columns[columns >= 0], costs[np.nonzero(columns >= 0)[0]]))

        problem = Problem()
        if self.block.size(cameras):
            priors = [Prior(Intrinsics, diagonal(weights(self.block)), self.block.offsets)]
            # A zoom changes smoothly. How smoothly is taken from the last adjustment.
            if (roughness := self.zoom(cameras)[1]) > 1e-4:
                weight = np.sqrt(costs.mean()) * Intrinsics.ZOOM_SIGMA / roughness
                priors.append(Prior(Intrinsics, weight * self._second_differences(), self.block.offsets))
            problem = Problem((self.block,), tuple(priors))
        if "rig" in self.terms - self.held and (size := (rig := Extrinsics()).size(cameras)):
            sigmas = _RIG_SIGMA * np.resize(np.repeat([1, scene_depth(cameras, tracks)], 3), size)
            prior = Prior(Extrinsics, diagonal(weights(rig) / sigmas), partial(rig.offsets, self.means))
            problem += Problem((rig,), (prior,))
        return problem

    def zoom(self, cameras: CameraSet) -> tuple[float, float]:
        """The range and the RMS second difference of unshared focal lengths, as shares of their means."""
        if not (differences := self._second_differences()).shape[0]:
            return 0.0, 0.0
        offsets = Intrinsics.ZOOM_SIGMA * self.block.offsets(cameras)
        return np.ptp(offsets[self.block.term_of == "focal"]), np.sqrt(np.mean((differences @ offsets) ** 2))

    def _second_differences(self) -> sparse.csr_array:
        """A row for every three photos that follow each other by name and zoom with one camera."""
        columns, groups = np.flatnonzero(self.block.term_of == "focal"), self.means.camera_of
        if "focal" not in self.unshared or len(columns) != len(groups):
            return sparse.csr_array((0, len(self.block.term_of)))
        each = sparse.eye_array(len(self.block.term_of), format="csr")[columns]
        is_one_camera = (groups[:-2] == groups[1:-1]) & (groups[2:] == groups[1:-1])
        return (each[:-2] - 2 * each[1:-1] + each[2:])[is_one_camera]


class _Trial(NamedTuple):
    calibration: Calibration
    cameras: CameraSet
    tracks: Tracks
    cost: float  # of those tracks and the priors
    held_out: np.ndarray  # (P,) the held-out tracks' costs, each with its share of the priors'

    def beats(self, other: "_Trial", margin: float) -> bool:
        return is_lower(self.held_out, other.held_out, margin)


@dataclass(frozen=True)
class Calibrator:
    """Chooses the calibration for the option `intrinsics`."""

    given: Calibration
    settings: IntrinsicsSettings
    may_split: bool  # whether photos that share a camera may get one each, even if they are no zoom
    threads: Threads

    def calibrate(
        self,
        last: Calibration,
        cameras: CameraSet,
        tracks: Tracks,
        held_out: Tracks,
        poses: Problem,
        scale: float,
        final: bool,
    ) -> tuple[Calibration, CameraSet]:
        """The calibration that is to follow the `last`, and cameras that fit it.

        Until the `final` choice, only large errors are corrected: tracks from matches or coarse patches are
        biased enough to suggest small ones that are not there.
        """
        given, settings, photos = self.given, self.settings, len(np.unique(tracks.image_of))
        margin = settings.margin if final else settings.early_margin
        if last.mode == "fixed" or photos < (3 if given.mode == "auto" else 2):  # two say next to nothing
            return last, cameras
        wanted = int(np.clip(_OBSERVATIONS * len(given.means.intrinsics) / photos, *_OBSERVATIONS_PER_IMAGE))
        tracks, held_out = tracks.thinned(wanted, len(cameras)), held_out.thinned(wanted, len(cameras))

        def attempt(calibration: Calibration, start: CameraSet, points: Tracks, steps: int = 30) -> _Trial:
            problem = calibration.problem(start := calibration.apply(start), tracks, scale) + poses
            fitted, moved, summary = adjust(start, points, problem, scale, self.threads, steps, 2e-3)
            priors = np.square(problem.prior_residuals(fitted)).sum() / len(tracks.pixels)
            found = held_out_costs(fitted, held_out, scale) + priors * held_out.lengths
            log.debug("Held-out cost %.6g with %s free", found.sum(), sorted(calibration.terms))
            return _Trial(calibration, fitted, moved, summary.costs[-1], found)

        def selected(least: Calibration, widest: _Trial) -> tuple[_Trial, _Trial]:
            """The best trial with at least these terms, and that with no more."""
            trials = []
            for terms, (loss, start) in self._pruned(widest, least.terms, poses, scale, margin).items():
                points = refit_points(start, widest.tracks, scale, self.threads)
                steps = 30 if loss < _HOPELESS else 1
                trials.append(attempt(replace(least, terms=terms), start, points, steps))
            return trials[0] if trials[0].beats(trials[-1], margin) else trials[-1], trials[-1]

        if given.mode == "all":
            given = replace(
                given, terms=given.terms.union(*(terms_of(c.model) for c in given.means.intrinsics))
            )
        elif given.mode == "focal":
            given = replace(given, terms=given.terms | {"focal"})
        if last.unshared:
            given = replace(last, terms=given.terms | last.unshared)
        best, unchanged = selected(given, widest := attempt(given.candidates(), cameras, tracks))
        if given.unshared:
            return best[:2]
        together = replace(given, means=_shared(given.means)) if given.mode == "auto" else given
        if len(together.means.intrinsics) < len(given.means.intrinsics):
            shared = attempt(together.widest(), best.cameras, best.tracks)
            if not best.beats(shared, _HOPELESS):
                shared = selected(together, shared)[0]
            helps = shared.beats(unchanged, margin)
            best = shared if helps and not best.beats(shared, settings.margin) else best
        # A rig's cameras cannot be replaced by one for each photo.
        is_rig, is_held = cameras.sensors.max() >= 0, given.held & {"focal", "zoom"}
        if len(together.means.intrinsics) >= photos or is_rig or is_held:
            return best[:2]
        is_shared = len(best.cameras.intrinsics) < photos
        is_split = is_shared and final and self.may_split and given.mode == "auto"
        terms = frozenset({"focal", "aspect"} if is_split else {"focal"})
        apart = replace(best.calibration if is_shared else together, unshared=terms)
        trial = attempt(replace(apart, terms=best.calibration.terms | terms), best.cameras, best.tracks)
        extent, roughness = trial.calibration.zoom(trial.cameras)
        # A zoom is smooth. It leaves one focal length hopeless, or fits as well as unshared cameras do.
        fits = trial.beats(widest, _HOPELESS) or not (is_shared or best.beats(trial, margin))
        is_zoom = fits and extent > max(_LEAST_ZOOM, 5 * roughness)
        if is_zoom or (is_split and trial.beats(best, settings.split_margin)):
            apart = replace(apart, terms=given.terms | terms)
            best = selected(apart, attempt(apart.candidates(), trial.cameras, trial.tracks))[0]
        return best[:2]

    def _pruned(
        self, widest: _Trial, least: frozenset[str], poses: Problem, scale: float, margin: float
    ) -> dict[frozenset[str], tuple[float, CameraSet]]:
        """The terms that the photos need, and then the `least`, each with its loss and its cameras.

        What holding a term at its prior costs is predicted from the reduced camera system, as a share.
        """
        calibration, cameras, tracks = widest[:3]
        problem = calibration.problem(cameras, tracks, scale) + poses
        hessian, gradient = normal_equations(cameras, tracks, problem, scale, self.threads)
        offsets, term_of = calibration.block.offsets(cameras), calibration.block.term_of
        if any(isinstance(block, Extrinsics) for block in problem.blocks):
            offsets = np.append(offsets, Extrinsics.offsets(calibration.means, cameras))
            term_of = np.append(term_of, ["rig"] * (len(offsets) - len(term_of)))
        others = 0, len(gradient) - len(offsets)

        def predicted(terms: frozenset[str]) -> tuple[float, CameraSet]:
            held = 1e3 * np.abs(hessian.diagonal()) * np.pad(~np.isin(term_of, [*terms]), others)
            solve = factorised(hessian, held + 1e-10 * np.abs(hessian.diagonal()))
            step = -solve(gradient + held * np.pad(offsets, others))
            loss = _CURVATURE * step @ (2 * gradient + hessian @ step) / widest.cost
            return loss, problem.stepped(cameras, step)

        best = predicted(terms := least.union(term_of.tolist()))
        for term in _TERMS:
            # A term that was asked for stays, but for a focal length that the photos do not determine.
            is_asked = term in least and (term != "focal" or calibration.unshared)
            if term in terms and term in term_of and not is_asked and _NEEDED_BY.get(term) not in terms:
                rise = (fewer := predicted(terms - {term}))[0] - best[0]
                price = _DETERMINED * np.mean(offsets[term_of == term] ** 2)
                log.debug("Holding %s adds %.3f to the cost, against a price of %.3f", term, rise, price)
                needed = self.settings.delicate_margin if term in _DELICATE_TERMS else margin
                if rise < price + needed * (term not in least):
                    terms, best = terms - {term}, fewer
        return {terms: (0.0, best[1])} | ({least & terms: predicted(least & terms)} if terms - least else {})


def _mean_camera(cameras: list[Camera]) -> Camera:
    return cameras[0].with_params(np.mean([camera.params for camera in dict.fromkeys(cameras)], axis=0))


def _shared(cameras: CameraSet) -> CameraSet:
    """The cameras, sharing intrinsics in each run of one model, one size and like focal lengths."""
    keys = [(camera.model, camera.size, camera.focal_length) for camera in cameras.intrinsics]
    group_of, order = np.empty(len(keys), int), sorted(range(len(keys)), key=keys.__getitem__)
    steps = pairwise(keys[number] for number in order)
    group_of[order] = np.cumsum(
        [0, *(a[:2] != b[:2] or b[2] > _ALIKE_FOCAL_LENGTHS * a[2] for a, b in steps)]
    )
    means = tuple(_mean_camera([cameras.intrinsics[n] for n in rows]) for _, rows in rows_by_label(group_of))
    return replace(cameras, intrinsics=means, camera_of=group_of[cameras.camera_of])


def describe_changes(given: CameraSet, cameras: CameraSet, refined: np.ndarray) -> list[str]:
    """Sentences about the intrinsics of the images in the mask (I,), and about their rigs."""
    pairs = list(
        dict.fromkeys((given.camera(image), cameras.camera(image)) for image in np.flatnonzero(refined))
    )
    is_calibrated = (given.cam_from_rig != cameras.cam_from_rig).any()
    notes = ["Calibrated the rig, which stays rigid."] if is_calibrated else []
    if all(old == new for old, new in pairs):
        return [*notes, "The intrinsics are as given."]
    before, after = len({old for old, _ in pairs}), len({new for _, new in pairs})
    if after < before:
        notes.append(f"The {before} cameras now share {after} set{'s' * (after > 1)} of intrinsics.")
    elif after > before:
        low, *_, high = sorted(new.focal_length for _, new in pairs)
        notes.append(f"Each photo now has its own camera: focal lengths go from {low:.5g} to {high:.5g}.")
    for old, new in dict.fromkeys((old.model, new.model) for old, new in pairs if old.model != new.model):
        notes.append(f"The camera model changed from {old} to {new}, which fits the photos better.")
    changes = []
    for name in dict.fromkeys(name for _, new in pairs for name in parameter_names(new.model)):
        values = np.array([[camera.values.get(name, 0.0) for camera in pair] for pair in pairs])
        old, new = (f"{value:.5g}" for value in np.median(values, axis=0))
        changes += [f"{name} from {old} to {new}"] * (old != new)
    how = ", as medians" if len(pairs) > 1 else ""
    return [*notes, f"Intrinsics changed{how}: {', '.join(changes)}."] if changes else notes
