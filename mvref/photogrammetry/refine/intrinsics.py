"""Which parameters of the lenses are adjusted. `auto` frees one only if that helps held-out tracks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import parameter_names
from mvref.photogrammetry.adjustment.adjust import adjust
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks
from mvref.photogrammetry.adjustment.problem import FreeLens, Lenses, Problem
from mvref.photogrammetry.refine.held_out import Verdict, judge
from mvref.photogrammetry.refine.options import IntrinsicsSettings
from mvref.threads import Threads

# These terms are hard to tell from a rotation of the camera, and readily soak up other errors. `auto` frees
# them only for a large gain, and only in a lens that took many photos.
_DELICATE_TERMS, _DELICATE_PHOTOS = frozenset({"centre", "tangential"}), 8
_LEAST_PHOTOS = 3  # two say next to nothing about their lenses
_ALIKE_FOCAL_LENGTHS = 1.1  # the largest ratio between neighbours that may be one lens
# The trials use this many observations for each lens, within these bounds for each image.
_OBSERVATIONS, _OBSERVATIONS_PER_IMAGE = 30_000, (100, 600)

_DEVIATION_COST = 0.02  # the share of the observations' cost that a prior's second standard deviation takes

# Each term's parameters, with the standard deviation of their priors. "focal" and "aspect" are apart.
_TERMS = {
    "radial": {"k": 0.3, "k0": 0.3, "k1": 0.3, "omega": 0.3, "beta": 0.1},
    "radial2": {"k2": 0.3},
    "centre": {"cx": 0.03, "cy": 0.03},  # as a share of the longer edge
    "tangential": {"p0": 0.01, "p1": 0.01, "p2": 0.01},
}
_NEEDS = {"radial2": ("radial",)}
_AUTO_ORDER = ("focal", "aspect", "radial", "radial2", "centre", "tangential")
_ITERATIONS = 30  # of a candidate's adjustment; most converge in a fifth of them
# The lenses that may turn into one another, from the simplest, with the terms that each has.
_PINHOLE_FAMILY = {
    "SIMPLE_PINHOLE": set(),
    "PINHOLE": {"aspect"},
    "SIMPLE_RADIAL": {"radial"},
    "RADIAL": {"radial", "radial2"},
    "OPENCV": {"aspect", "radial", "radial2", "tangential"},
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """The given lenses, perhaps shared between cameras, and the terms of them that are free."""

    lenses: tuple[Camera, ...]
    lens_of: np.ndarray  # (I,)
    terms: frozenset[str] = frozenset()
    mode: str = "auto"
    held: frozenset[str] = frozenset()  # terms that are never free

    @cached_property
    def free(self) -> dict[int, FreeLens]:
        free = {
            number: _free_lens(self._start(number), self._terms(number)) for number in range(len(self.lenses))
        }
        return {number: lens for number, lens in free.items() if lens.directions.size}

    def problem(self, tracks: Tracks, scale: float) -> Problem:
        """To adjust these tracks with, under a loss of this `scale`.

        The errors of observations go together, so they say far less than their number suggests. Where the
        motion leaves a parameter open, as a flight over flat ground does the focal length, they would carry
        it any distance. So past its standard deviation, the prior is weighed against their whole cost.
        """
        lenses = Lenses(self.free, np.sqrt(_DEVIATION_COST * len(tracks.pixels)) * scale / 2)
        return Problem((lenses,), (lenses,)) if self.free else Problem()

    def widest(self) -> "Calibration":
        """The same cameras with every term free that their number of photos allows."""
        return replace(self, terms=frozenset(_AUTO_ORDER))

    @classmethod
    def per_photo(cls, cameras: CameraSet, *terms: str, held: frozenset[str] = frozenset()) -> "Calibration":
        """The intrinsics of `cameras`, with these terms free for each photo alone."""
        lenses = tuple(cameras.lens(image) for image in range(len(cameras)))
        return cls(lenses, np.arange(len(cameras)), frozenset(terms), "all", held)

    def _terms(self, number: int) -> frozenset[str]:
        cautious = self.mode == "auto" and (self.lens_of == number).sum() < _DELICATE_PHOTOS
        return (self.terms - _DELICATE_TERMS if cautious else self.terms) - self.held

    def _start(self, number: int) -> Camera:
        lens = self.lenses[number]
        if self.mode == "focal" or lens.model not in _PINHOLE_FAMILY:
            return lens
        needed = _PINHOLE_FAMILY[lens.model] | self._terms(number) - {"focal", "centre"}
        return _converted(lens, next(model for model, terms in _PINHOLE_FAMILY.items() if needed <= terms))

    def apply(self, cameras: CameraSet) -> CameraSet:
        """`cameras` with these lenses, whose free parameters start from those that the cameras have now."""
        lenses = [self._start(number) for number in range(len(self.lenses))]
        for number, free in self.free.items():
            now = _mean_lens(
                [cameras.lens(i) for i in np.flatnonzero(self.lens_of == number)], lenses[number].model
            )
            lenses[number] = now.with_params(free.anchor + free.directions @ free.amounts(now.params))
        return replace(cameras, lenses=tuple(lenses), lens_of=self.lens_of)


@dataclass(frozen=True)
class _Trial:
    calibration: Calibration
    cameras: CameraSet
    tracks: Tracks
    verdict: Verdict


@dataclass(frozen=True)
class Calibrator:
    """Chooses the calibration for the option `intrinsics`."""

    given: Calibration
    settings: IntrinsicsSettings
    may_split: bool
    threads: Threads

    def calibrate(
        self, cameras: CameraSet, tracks: Tracks, held_out: Tracks, poses: Problem, scale: float, final: bool
    ) -> tuple[Calibration, CameraSet]:
        """Also returns cameras that fit it.

        Until the `final` choice, only large errors are corrected: tracks from matches or coarse patches are
        biased enough to suggest small ones that are not there.
        """
        given, settings, photos = self.given, self.settings, len(np.unique(tracks.image_of))
        margin = settings.margin if final else settings.early_margin
        if given.mode == "fixed" or photos < (_LEAST_PHOTOS if given.mode == "auto" else 2):
            return given, cameras
        # A lens is settled by the observations of all its photos together.
        wanted = int(np.clip(_OBSERVATIONS * len(given.lenses) / photos, *_OBSERVATIONS_PER_IMAGE))
        tracks, held_out = tracks.thinned(wanted, len(cameras)), held_out.thinned(wanted, len(cameras))
        first = _Trial(given, cameras, tracks, Verdict(held_out, np.empty(0)))

        def attempt(calibration: Calibration, start: _Trial) -> _Trial:
            fitted, problem = calibration.apply(start.cameras), poses + calibration.problem(tracks, scale)
            fitted, moved, _ = adjust(fitted, start.tracks, problem, scale, self.threads, _ITERATIONS)
            verdict = judge(fitted, start.verdict.tracks, scale)
            log.debug("Held-out cost %.6g with %s free", verdict.costs.sum(), sorted(calibration.terms))
            return _Trial(calibration, fitted, moved, verdict)

        def beats(trial: _Trial, simpler: _Trial) -> bool:
            is_delicate = (trial.calibration.terms - simpler.calibration.terms) & _DELICATE_TERMS
            return trial.verdict.beats(simpler.verdict, settings.delicate_margin if is_delicate else margin)

        def extended(least: _Trial, terms: Sequence[str] = _AUTO_ORDER) -> _Trial:
            """Free each term in turn, and keep those that help. Any frees the focal length; k2 frees k1.

            All are tried last, as some help only together: a principal point and the distortion about it.
            """
            best, tried = least, set()
            for group in (*({"focal", term, *_NEEDS.get(term, ())} for term in terms), set(terms)):
                wider = replace(now := best.calibration, terms=now.terms | group)
                if _free_count(wider) > _free_count(now) and wider.terms not in tried:
                    tried.add(wider.terms)
                    best = trial if beats(trial := attempt(wider, best), best) else best
            # Those that came along with others are given up again, unless they help too.
            along = (best.calibration.terms - now.terms | {"focal"}) - least.calibration.terms
            for term in (term for term in reversed(terms) if term in along & best.calibration.terms):
                fewer = replace(now, terms=best.calibration.terms - {term})
                if fewer.terms - least.calibration.terms and not any(
                    term in _NEEDS.get(other, ()) for other in fewer.terms
                ):
                    best = best if beats(best, trial := attempt(fewer, best)) else trial
            return best if best.verdict.beats(least.verdict, margin) else least

        if given.mode == "focal":
            best = extended(attempt(replace(given, terms=given.terms | {"focal"}), first), ["aspect"])
        elif given.mode == "all":
            present = (term for lens in given.lenses for term in _PINHOLE_FAMILY.get(lens.model, _AUTO_ORDER))
            best = extended(attempt(replace(given, terms=frozenset({"focal", "centre", *present})), first))
        else:
            best = extended(unchanged := attempt(given, first))
            if len((together := _shared(given)).lenses) < len(given.lenses):
                shared = extended(attempt(together, best))
                helps = shared.verdict.beats(unchanged.verdict, margin)
                best = shared if helps and not best.verdict.beats(shared.verdict, settings.margin) else best
            if final and self.may_split and (apart := _split(best.cameras, given)) is not None:
                trial = attempt(apart, best)
                best = trial if trial.verdict.beats(best.verdict, settings.split_margin) else best
        return best.calibration, best.cameras


def _free_count(calibration: Calibration) -> int:
    return sum(lens.directions.shape[1] for lens in calibration.free.values())


def _free_lens(lens: Camera, terms: frozenset[str]) -> FreeLens:
    names, params = np.array(parameter_names(lens.model)), np.array(lens.params)
    directions = []
    if "focal" in terms and not lens.is_spherical:
        directions.append(0.1 * params * np.isin(names, ("f", "fx", "fy")))
    if "aspect" in terms and "fx" in names:
        directions.append(0.01 * params * (1.0 * (names == "fx") - (names == "fy")))
    for term in sorted(terms & _TERMS.keys()):
        unit = max(lens.size) if term == "centre" else 1
        directions += [
            unit * sigma * (names == name) for name, sigma in _TERMS[term].items() if name in names
        ]
    return FreeLens(params, np.reshape(directions, (-1, len(names))).T)


def _named(lens: Camera) -> dict[str, float]:
    """Its parameters, also under the names that the other models give them."""
    values = dict(zip(parameter_names(lens.model), lens.params, strict=True))
    focal, radial = lens.focal_length, values.get("k", values.get("k1", 0.0))
    return {"f": focal, "fx": focal, "fy": focal, "k": radial, "k1": radial} | values


def _converted(lens: Camera, model: str) -> Camera:
    values = _named(lens)
    return Camera(model, lens.size, tuple(values.get(name, 0.0) for name in parameter_names(model)))


def _mean_lens(lenses: list[Camera], model: str) -> Camera:
    converted = [_converted(lens, model) for lens in dict.fromkeys(lenses)]
    return converted[0].with_params(np.mean([lens.params for lens in converted], axis=0))


def _shared(given: Calibration) -> Calibration:
    """One lens for each run of cameras with one model and size, and with like focal lengths."""
    keys = [(lens.model, lens.size, lens.focal_length) for lens in given.lenses]
    groups: list[list[int]] = []
    for number in sorted(range(len(keys)), key=keys.__getitem__):
        last = keys[groups[-1][-1]] if groups else None
        if last is None or last[:2] != keys[number][:2] or keys[number][2] > _ALIKE_FOCAL_LENGTHS * last[2]:
            groups.append([])
        groups[-1].append(number)
    group_of = np.empty(len(keys), int)
    for group, numbers in enumerate(groups):
        group_of[numbers] = group
    lenses = tuple(_mean_lens([given.lenses[n] for n in numbers], keys[numbers[0]][0]) for numbers in groups)
    return replace(given, lenses=lenses, lens_of=group_of[given.lens_of])


def _split(cameras: CameraSet, given: Calibration) -> Calibration | None:
    """Focal lengths for each photo, which focusing, stabilisation and a rolling shutter all change.

    None if they have them already, or are taken by rigs, whose cameras cannot be replaced.
    """
    in_rigs = len(cameras.frame_centres) < len(cameras) or (cameras.cam_from_rig != np.eye(3, 4)).any()
    if in_rigs or len(cameras.lenses) == len(cameras):
        return None
    return Calibration.per_photo(cameras, "focal", "aspect", held=given.held)


def describe_changes(given: CameraSet, cameras: CameraSet, refined: np.ndarray) -> list[str]:
    """Sentences about the lenses of the images in the mask (I,)."""
    images = np.flatnonzero(refined)
    pairs = list(dict.fromkeys((given.lens(image), cameras.lens(image)) for image in images))
    if all(old == new for old, new in pairs):
        return ["The intrinsics are as given."]
    notes = []
    before, after = len({old for old, _ in pairs}), len({new for _, new in pairs})
    if after < before:
        notes.append(
            f"The {before} cameras now share {after} {'set' if after == 1 else 'sets'} of intrinsics."
        )
    elif after > before:
        notes.append("Each photo now has a camera of its own, because the focal lengths vary between them.")
    for old_model, new_model in dict.fromkeys((old.model, new.model) for old, new in pairs):
        if old_model != new_model:
            notes.append(
                f"The camera model changed from {old_model} to {new_model}, which fits the photos better."
            )
    changes = []
    for name in dict.fromkeys(name for _, new in pairs for name in parameter_names(new.model)):
        values = np.array([[_named(lens).get(name, 0.0) for lens in pair] for pair in pairs])
        old_value, new_value = (f"{value:.5g}" for value in np.median(values, axis=0))
        if old_value != new_value:
            changes.append(f"{name} from {old_value} to {new_value}")
    if changes:
        notes.append(f"Intrinsics changed{', as medians' * (len(pairs) > 1)}: {', '.join(changes)}.")
    return notes
