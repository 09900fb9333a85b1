"""From a fit to verdicts: on each photo, on the model, and on the model beside another."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mvref.geometry.cameras import Camera
from mvref.io.scene import name_some
from mvref.matching.pairs import natural_order
from mvref.photogrammetry.adjustment.bundle import rows_by_label
from mvref.photogrammetry.adjustment.triangulation import parallax_angles
from mvref.photogrammetry.check.fit import OUTLYING, Figure, Fit, mean_by_photo
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import Pair
from mvref.photogrammetry.check.misreadings import better_reading
from mvref.photogrammetry.check.seams import contradictions, weak_links
from mvref.photogrammetry.check.seeds import MOSTLY_REPEATED
from mvref.photogrammetry.check.uncertainty import Errors, estimate_uncertainty

GOOD, DOUBTFUL, BAD, UNKNOWN = "good", "doubtful", "bad", "unknown"
BETTER, SAME, WORSE = "better", "same", "worse"
# The kinds of fault: of the fit, of what the photos leave open, and of the photos themselves.
MISFIT, CONVENTION, LENS, FOLD, BEND, OUTLIERS = "misfit", "convention", "lens", "fold", "bend", "outliers"
SEAM, UNDETERMINED, FOCAL = "seam", "undetermined", "focal"
UNPLACED, UNJUDGED, MOVER, BLUR = "unplaced", "unjudged", "mover", "blur"
MOVING_OBJECT = "follow something that moves through the scene (mask it with --masks)"
PARTLY_BROKEN = "put some photos far off"

ROTATION_LIMIT_DEG, POSITION_LIMIT, FOCAL_LIMIT = 0.5, 0.02, 0.02  # sigmas beyond which a camera is doubtful
_MEASURED = 0.25  # of those limits: the same for an error that the photos show, and not just allow
_GROSS = 4.0  # times those limits, from which such an error is bad
_EXIF_TOLERANCE = 0.05
# Errors are in `Fit.units`.
_CLOSE_ERROR, _GOOD_ERROR, _BAD_ERROR = 0.1, 0.4, 1.5  # of a model
_GOOD_PHOTO_ERROR, _BAD_PHOTO_ERROR = 0.6, 2.0
_BAD_SHARE, _JUDGED_SHARE, _FEW = 0.2, 0.5, 0.1  # of the photos
_MOVING_SHARE = 0.1  # of a photo's tiles

_FOCAL_LENGTHS = 0.1, 30.0  # in longer edges of the photo
_MOST_STRETCH, _MOST_TWIST = 1.2, np.radians(0.6)  # of a real lens
_LEAST_PARALLAX = np.radians(0.2)
_CONTRADICTED = 0.03, 0.1  # of what the pairs share: from which a model is doubtful, and bad

_STANDARD_ERRORS = 2.5
_LEAST_GAIN = 0.01  # in the mean cost
_EXPLAINED, _LOST = 0.3, 4.0  # an error up to which a tile is explained; times that, from which it is lost
_TORN = 5.0, 0.02  # an error, and the share of the observations that have it
_USELESS_ERROR = 10.0  # beyond which sets of cameras are not ranked
_LOST_SHARE = 0.05  # of the tiles


class Finding(NamedTuple):
    fault: str
    text: str  # the cause and the remedy, in sentences
    verdict: str = GOOD  # the best that the model can then get
    photos: np.ndarray = np.empty(0, int)  # that it concerns, if not all
    refinable: bool = False  # whether a refinement may mend it
    hopeless: bool = False  # whether no refinement can start from these cameras


@dataclass(frozen=True)
class Assessment:
    """Arrays have a row for each photo of the evidence."""

    verdict: str
    findings: tuple[Finding, ...]
    photo_verdicts: np.ndarray  # of strings
    causes: np.ndarray  # phrases; empty for a good photo
    sigmas: Errors
    parts: list[np.ndarray]
    weak_links: list[Pair]
    to_drop: np.ndarray  # the photos that are much worse than the others, or outside the largest part


class Comparison(NamedTuple):
    verdict: str  # better, same, worse or unknown
    gain: Figure  # in dB
    dispute: str = ""  # why the set that fits better on the whole is not called better


def are_few(count: int, total: int) -> bool:
    """Whether a model can be good without that many of its photos."""
    return count <= max(1, _FEW * total)


def assess(judge: Judge, fit: Fit, calibrated: bool = False) -> Assessment:
    """With `calibrated`, the intrinsics are known, and the photos need not determine them."""
    errors, placed = fit.photo_errors / fit.units, judge.photos.present & (fit.numbers >= 0)
    judged, is_bad = ~np.isnan(errors), errors > _BAD_PHOTO_ERROR
    typical = float(np.median(errors[judged])) if judged.any() else np.nan
    outliers = is_bad & (errors > OUTLYING * typical) & (typical <= _BAD_ERROR)

    moving = np.bincount(
        fit.photo_of,
        fit.consistency.moving[fit.tracks.point_of] & (fit.errors[fit.rows] > 5 * fit.units[fit.photo_of]),
        len(placed),
    )
    movers = moving > np.maximum(_MOVING_SHARE * np.bincount(fit.photo_of, minlength=len(placed)), 5)
    blurred = placed & fit.evidence.blurred

    found = fit.uncertainty
    focal_sigmas = found.sigmas.focal_lengths[fit.numbers]
    open_focal = placed & (found.unresolved.focal_lengths[fit.numbers] > FOCAL_LIMIT)
    if open_focal.any() and (calibrated or _agree_with_exif(judge, fit, open_focal)):
        found, open_focal[:] = estimate_uncertainty(fit.cameras, fit.support, calibrated=True), False
    measured, sigmas = (
        np.where(placed, np.array(each)[:, fit.numbers], np.nan) for each in (found.measured, found.sigmas)
    )
    sigmas[2] = np.where(placed, focal_sigmas, np.nan)
    parts = [np.flatnonzero(np.isin(fit.numbers, part) & placed & ~outliers) for part in found.parts]
    parts = sorted((part for part in parts if len(part) > 1), key=len, reverse=True)
    part_of = np.full(len(placed), -1)
    for number, part in enumerate(parts):
        part_of[part] = number
    order = sorted(
        np.flatnonzero(placed & ~outliers).tolist(), key=lambda i: natural_order(fit.evidence.names[i])
    )
    apart = _outside_largest(order, part_of, judged & ~blurred & ~movers) & (typical <= _BAD_ERROR)
    links = (
        weak_links([i for i in order if apart[i] or not part_of[i]], parts, fit.evidence.pairs)
        if apart.any()
        else []
    )

    limits = np.array([[np.radians(ROTATION_LIMIT_DEG)], [POSITION_LIMIT]])
    bends, doubts = (
        np.where(part_of == 0, (each[:2] / limits).max(axis=0), 0) for each in (measured, sigmas)
    )

    def names(photos: np.ndarray) -> str:
        return name_some(np.array(fit.evidence.names)[photos].tolist())

    def of_the_fit() -> Iterator[Finding]:
        yield from (lenses := _implausible_lenses(fit, fits=not typical > _GOOD_ERROR))
        if judged.sum() < max(2, _JUDGED_SHARE * placed.sum()):
            yield Finding(
                UNJUDGED, _why_unknown(fit, judged, placed), UNKNOWN, np.flatnonzero(placed & ~judged)
            )
        is_suspect = judged.sum() > 1 and (typical > _CLOSE_ERROR or movers.any())
        is_hopeless = any(finding.hopeless for finding in lenses)
        causes = _why_it_misfits(fit, typical <= _GOOD_ERROR) if is_suspect and not is_hopeless else []
        yield from causes
        if judged.sum() < 2 or not (typical > _GOOD_ERROR or is_bad.sum() > _BAD_SHARE * judged.sum()):
            return
        worst = np.argsort(-np.nan_to_num(errors))[: (errors > _GOOD_ERROR).sum()]
        text = f"The cameras do not fit the photos closely, least of all {names(worst)}."
        text += "" if lenses or causes else " Their poses or their lens are off, or the shutter rolls."
        is_far = typical > _BAD_ERROR or is_bad.sum() > _BAD_SHARE * judged.sum()
        verdict = UNKNOWN if judged.sum() < _JUDGED_SHARE * placed.sum() else BAD if is_far else DOUBTFUL
        yield Finding(MISFIT, text, verdict, worst, not any(f.hopeless for f in (*lenses, *causes)))

    def of_the_shape() -> Iterator[Finding]:
        yield from _folds(fit, outliers, part_of)
        if (lone := is_bad & (outliers | (is_bad.sum() <= _BAD_SHARE * judged.sum()))).any():
            text = f"These photos' cameras do not fit the others: {names(lone)}. Leave them out."
            yield Finding(OUTLIERS, text, DOUBTFUL, np.flatnonzero(lone), refinable=True)
        places = name_some([f"{fit.evidence.names[i]} and {fit.evidence.names[j]}" for i, j in links], 3)
        remedy = f"Photograph again between {places}, in small steps sideways, with texture in view."
        if len(parts) > 1:
            listing = name_some(
                [f"{len(part):,} photos with {fit.evidence.names[part[0]]}" for part in parts]
            )
            text = (
                f"The model has {len(parts)} parts that the photos barely tie together ({listing}), so "
                f"nothing confirms their relative size or position. {remedy}"
            )
            yield Finding(SEAM, text, DOUBTFUL, np.flatnonzero(part_of > 0))
        if (loose := placed & ~outliers & (part_of < 0)).any() and 2 * judged.sum() >= placed.sum():
            text = f"Too little ties these photos to the others to confirm their cameras: {names(loose)}."
            text += " Add photos beside them." if len(parts) > 1 or not links else f" {remedy}"
            yield Finding(
                UNJUDGED,
                text,
                GOOD if are_few(loose.sum(), placed.sum()) else DOUBTFUL,
                np.flatnonzero(loose),
            )
        if not are_few(open_focal.sum(), placed.sum()):
            text = (
                f"The photos leave the focal length of {names(open_focal)} open, by "
                f"{np.median(focal_sigmas[open_focal]):.0%}, as a flat or distant scene does. Give --focal or "
                "--calibration to `mvref reconstruct`, or add photos that are tilted or nearer."
            )
            yield Finding(FOCAL, text, DOUBTFUL, np.flatnonzero(open_focal))
        if typical <= _GOOD_ERROR and not are_few((bends > _MEASURED).sum(), placed.sum()):
            worst = np.argsort(-bends)[: (bends > _MEASURED).sum()]
            text = (
                f"The model is bent: cameras up to {_distance(measured[:, worst])} from these fit the "
                f"photos better, most of all at {names(worst)}. Close the path into a loop."
            )
            yield Finding(
                BEND, text, BAD if np.median(bends[worst]) > _GROSS else DOUBTFUL, worst, refinable=True
            )
        elif typical <= _GOOD_ERROR and not are_few((doubts > 1).sum(), placed.sum()):
            worst = np.argsort(-doubts)[: (doubts > 1).sum()]
            text = (
                f"Cameras up to {_distance(sigmas[:, worst])} from these fit the photos as well, most of "
                f"all at {names(worst)}. Photograph those places from other sides, or close a loop."
            )
            yield Finding(UNDETERMINED, text, DOUBTFUL, worst)
        if movers.any() and typical <= _GOOD_ERROR:
            text = (
                f"Something moves, shines or repeats in {names(movers)}. The tiles on it were ignored; "
                "--masks hides it."
            )
            yield Finding(MOVER, text, GOOD, np.flatnonzero(movers))

    findings = [*of_the_fit(), *(of_the_shape() if typical <= _BAD_ERROR else ())]
    if blurred.any():
        text = f"Blur leaves less evidence on the cameras of {names(blurred)}. Use a shorter exposure."
        findings.append(Finding(BLUR, text, GOOD, np.flatnonzero(blurred)))
    # The first that applies gives a photo its verdict and its cause.
    rules = [
        (fit.numbers < 0, UNKNOWN, "it has no camera"),
        (~judge.photos.present, UNKNOWN, "the photo is missing"),
        (~judged & blurred, UNKNOWN, "it is blurred"),
        (~judged, UNKNOWN, "it has too little texture in common with other photos"),
        (is_bad, BAD, "its camera does not fit the other photos"),
        (
            apart & (part_of > 0),
            DOUBTFUL,
            "it is in a smaller part, which the photos do not tie to the largest",
        ),
        (apart, DOUBTFUL, "what it shares with other photos does not determine its camera"),
        (errors > _GOOD_PHOTO_ERROR, DOUBTFUL, "its camera fits the other photos only roughly"),
        (bends > _MEASURED, DOUBTFUL, "another camera fits better there"),
        (doubts > 1, DOUBTFUL, "the photos leave its camera uncertain"),
    ]
    conditions, verdicts, causes = zip(*rules, strict=True)
    worst = {finding.verdict for finding in findings}
    return Assessment(
        next((verdict for verdict in (BAD, UNKNOWN, DOUBTFUL) if verdict in worst), GOOD),
        tuple(findings),
        np.select(conditions, verdicts, GOOD),
        np.select(conditions, causes, ""),
        Errors(*sigmas),
        parts,
        links,
        outliers | apart,
    )


def _outside_largest(order: list[int], part_of: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """(I,) but for photos with no evidence whose neighbours by name, in `order`, are of the largest part."""
    outside = np.zeros(len(part_of), bool)
    runs = [list(run) for is_outside, run in groupby(order, lambda i: part_of[i] != 0) if is_outside]
    for run in runs if (part_of == 0).any() else ():
        is_enclosed = len(run) == 1 or (run[0] != order[0] and run[-1] != order[-1])
        outside[run] = not is_enclosed or judged[run].any() or (part_of[run] > 0).any()
    return outside


def _agree_with_exif(judge: Judge, fit: Fit, photos: np.ndarray) -> bool:
    def agrees(photo: int) -> bool:
        camera = fit.cameras.lens(fit.numbers[photo])
        stated = judge.photos.images.exif(fit.evidence.names[photo]).focal_pixels(camera.size)
        return stated is not None and abs(camera.focal_length / stated - 1) < _EXIF_TOLERANCE

    return all(map(agrees, np.flatnonzero(photos)))


def _distance(errors: np.ndarray) -> str:
    return f"{np.degrees(errors[0].max()):.2g} degrees and {errors[1].max():.1%} of their spread"


def _why_unknown(fit: Fit, judged: np.ndarray, placed: np.ndarray) -> str:
    if fit.evidence.repeated > MOSTLY_REPEATED:
        return (
            "The photos show one pattern over and over, so wrong cameras can fit them as well as right ones. "
            "Add photos that also show something which does not repeat."
        )
    names = name_some(np.array(fit.evidence.names)[placed & ~judged].tolist())
    return (
        f"Only {judged.sum():,} of the {placed.sum():,} photos have enough texture in common with others to "
        f"judge their cameras by. Add photos beside {names}."
    )


def _why_it_misfits(fit: Fit, fits: bool) -> list[Finding]:
    centres = fit.cameras.centres[np.unique(fit.tracks.image_of)]
    coincide = 2 * len(np.unique(centres.round(9), axis=0)) <= len(centres) <= len(fit.cameras.frame_centres)
    if not coincide and (found := better_reading(fit)):
        reading, gain = found
        text = f"{reading.cause}. With that undone, the photos fit {gain:.0f} times better. {reading.remedy}"
        if reading.refinable or fits:
            return [Finding(LENS if reading.refinable else CONVENTION, text, DOUBTFUL)]
        return [Finding(CONVENTION, text, BAD, hopeless=True)]
    if not fits and (coincide or np.median(parallax_angles(fit.cameras, fit.tracks)) < _LEAST_PARALLAX):
        text = (
            "The model has collapsed: its cameras see the scene from nearly one place, and that does not "
            "explain the photos. `mvref reconstruct` finds cameras from the photos alone."
        )
        return [Finding(MISFIT, text, DOUBTFUL)]
    return []


def _folds(fit: Fit, outliers: np.ndarray, part_of: np.ndarray) -> list[Finding]:
    """Pairs of photos that overlap, whose cameras each fit their other neighbours but not each other."""
    found, photo_of = fit.consistency, np.zeros(len(fit.cameras), int)
    photo_of[fit.tracks.image_of] = fit.photo_of
    pairs = np.sort(photo_of[found.pairs])
    matches = np.array([fit.evidence.pairs.get((i, j), 0) for i, j in pairs.tolist()], int)
    # A bad camera that is in no part is simply wrong, and tears nothing.
    among = ~(outliers & ~np.isin(fit.numbers, np.concatenate([[], *fit.uncertainty.parts])))[pairs].any(
        axis=1
    )
    rows, decisive = contradictions(found, matches, among)
    within = rows[(np.ptp(part_of[pairs[rows]], axis=1) == 0) & (matches[rows] > 0)]
    share = found.counts[within].sum() / max(found.counts[among].sum(), 1)
    if not decisive and share <= _CONTRADICTED[0]:
        return []
    is_sure, names = decisive > 1 or share > _CONTRADICTED[1], fit.evidence.names
    listing = name_some([f"{names[i]} and {names[j]}" for i, j in pairs[rows]], 3)
    text = (
        f"The model {'is' if is_sure else 'may be'} folded or torn: its parts each fit, but it contradicts "
        f"what is seen in both {listing}. Parts of the scene may look alike, or a tracker may have jumped. "
        "Add photos in between, or mask what repeats."
    )
    return [Finding(FOLD, text, BAD if is_sure else DOUBTFUL, np.unique(pairs[rows]))]


def _implausible_lenses(fit: Fit, fits: bool) -> list[Finding]:
    """A lens that fits is only doubted, since a telescope is a camera too."""
    faults, observed = {}, dict(rows_by_label(fit.cameras.lens_of[fit.tracks.image_of]))
    placed = np.flatnonzero(fit.numbers >= 0)
    for number, rows in rows_by_label(fit.cameras.lens_of[fit.numbers[placed]]):
        camera, photo = fit.cameras.lenses[number], placed[rows[0]]
        focal, edge = camera.focal_length, max(camera.size)
        if focal < _FOCAL_LENGTHS[0] * edge:
            remedy = "It has to be in pixels, not in millimetres or as a share of the width."
            faults[photo] = Finding(
                LENS, f"a focal length of {focal:g} for {edge} pixels. {remedy}", BAD, hopeless=True
            )
        elif focal > _FOCAL_LENGTHS[1] * edge:
            remedy = "Unless it is a telescope's, let the photos share a camera, or give its focal length."
            cause = f"a focal length of {focal:,.0f} for {edge} pixels. {remedy}"
            faults[photo] = Finding(LENS, cause, DOUBTFUL if fits else BAD)
        elif number in observed and _is_unreal(camera, fit.tracks.pixels[observed[number]]):
            cause = (
                "no real lens distorts its picture so. The distortion is making up for another fault; check "
                "the focal length and the poses."
            )
            faults[photo] = Finding(LENS, cause, DOUBTFUL)
    if not faults:
        return []
    first, names = max(faults.values(), key=lambda found: found.verdict == BAD), fit.evidence.names
    text = f"The lens of {name_some(names[photo] for photo in faults)} is implausible: {first.text}"
    return [first._replace(text=text, photos=np.array(list(faults)))]


def _is_unreal(camera: Camera, pixels: np.ndarray) -> bool:
    """Whether the distortion stretches the radius of `pixels`, or twists them about the centre, too far."""
    if camera.is_spherical:
        return False
    distorted = (pixels - camera.matrix[:2, 2]) / camera.matrix[[0, 1], [0, 1]]
    ratios = (distorted @ [1, 1j]) / (camera.unproject(pixels)[:, :2] @ [1, 1j])
    ratios = np.append(ratios[np.isfinite(ratios)], 1)
    stretch, twist = np.quantile(np.abs([ratios, np.angle(ratios)]), 0.99, axis=1)
    return bool(stretch > _MOST_STRETCH or twist > _MOST_TWIST)


def compare(fit: Fit, other: Fit) -> Comparison:
    """Whether the first set of cameras is the better. Both must have been fitted to the same evidence.

    The better has the lower cost by more than chance, and neither a higher error nor a lower PSNR. It also
    keeps what the other explains well: a tile does not fit several photos by luck.
    """
    tracks = fit.evidence.tracks
    gain = mean_by_photo(fit.tile_psnrs - other.tile_psnrs, tracks)
    if np.isnan(fit.photo_errors).all() and np.isnan(other.photo_errors).all():
        return Comparison(UNKNOWN, gain)
    saving = mean_by_photo(np.bincount(tracks.point_of, other.costs - fit.costs) / tracks.lengths, tracks)
    winner, loser, sign = (fit, other, 1) if saving.value > 0 else (other, fit, -1)
    # A few wrong cameras among many good ones hardly show in the mean, so they count by themselves.
    mended = _mends(winner, loser) and not _mends(loser, winner)
    if not mended and abs(saving.value) < max(_LEAST_GAIN, _STANDARD_ERRORS * saving.uncertainty):
        return Comparison(SAME, gain)
    if _breaks(winner, loser):
        return Comparison(SAME, gain, PARTLY_BROKEN)
    if _lost_share(winner, loser) > _LOST_SHARE:
        return Comparison(SAME, gain, MOVING_OBJECT)
    if winner.error > _USELESS_ERROR * np.median(winner.units):
        return Comparison(SAME, gain)
    if sign * gain.value < 0 or (len(winner.rows) <= len(loser.rows) and winner.error > loser.error):
        return Comparison(SAME, gain)
    return Comparison(BETTER if sign > 0 else WORSE, gain)


def _mends(fit: Fit, other: Fit) -> bool:
    """Whether a photo that stands out as bad under the other cameras is good under these."""
    errors, others = fit.photo_errors / fit.units, other.photo_errors / other.units
    outlying = others > max(_BAD_PHOTO_ERROR, OUTLYING * other.error / np.median(other.units))
    return bool(((errors <= _GOOD_PHOTO_ERROR) & outlying).any())


def _breaks(fit: Fit, other: Fit) -> bool:
    """Whether a photo, or a seam between photos, is far more wrong under these cameras than under the other.

    Many slightly better cameras do not make up for a few that are many degrees off.
    """
    if (fit.photo_errors > np.maximum(_BAD_PHOTO_ERROR * fit.units, OUTLYING * other.photo_errors)).any():
        return True
    errors, others = (each.errors / each.units[each.evidence.tracks.image_of] for each in (fit, other))
    torn = np.isfinite(errors) & (errors > np.maximum(_TORN[0], OUTLYING * others))
    return bool(torn.mean() > _TORN[1])


def _lost_share(fit: Fit, other: Fit) -> float:
    """Of the tiles that three photos show: those that the other cameras explain well, and these do not."""
    tracks = fit.evidence.tracks
    errors, others = (
        np.maximum.reduceat(f.errors / f.units[tracks.image_of], tracks.starts[:-1]) for f in (fit, other)
    )
    lost = (others < _EXPLAINED) & (errors > _LOST * np.maximum(others, _EXPLAINED / 3)) & np.isfinite(errors)
    return float(lost[tracks.lengths > 2].sum() / max((tracks.lengths > 2).sum(), 1))
