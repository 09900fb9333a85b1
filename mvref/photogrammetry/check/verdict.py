"""From a fit to verdicts: on each photo, on the model, and on the model beside another."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from mvref.io.scene import name_some
from mvref.photogrammetry.adjustment.triangulation import parallax_angles
from mvref.photogrammetry.check.fit import BAD_PHOTO_ERROR, OUTLYING, Figure, Fit, mean_by_photo
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.matches import Pair
from mvref.photogrammetry.check.misreadings import better_reading, implausible_intrinsics
from mvref.photogrammetry.check.seams import contradictions, weak_links
from mvref.photogrammetry.check.seeds import MOSTLY_REPEATED
from mvref.photogrammetry.check.uncertainty import estimate_uncertainty

GOOD, DOUBTFUL, BAD, UNKNOWN = "good", "doubtful", "bad", "unknown"
BETTER, SAME, WORSE = "better", "same", "worse"
# The kinds of fault: of the fit, of what the photos leave open, and of the photos themselves.
MISFIT, CONVENTION, LENS, FOLD, BEND, OUTLIERS = "misfit", "convention", "lens", "fold", "bend", "outliers"
SEAM, UNDETERMINED, FOCAL = "seam", "undetermined", "focal"
UNPLACED, UNJUDGED, MOVER, BLUR = "unplaced", "unjudged", "mover", "blur"

ROTATION_LIMIT_DEG, POSITION_LIMIT, FOCAL_LIMIT = 0.5, 0.01, 0.02  # sigmas beyond which a camera is doubtful
_LIMITS = np.array([[np.radians(ROTATION_LIMIT_DEG)], [POSITION_LIMIT], [FOCAL_LIMIT]])
_CERTAIN = 8.0  # times its uncertainty, from which a measured error is a finding
_MEASURED = np.array([[np.radians(0.125)], [0.005], [0.01]])  # and errors that the photos show
_GROSS = 16.0  # times those, from which such an error is bad
_EXIF_TOLERANCE = 0.05
# Errors are in `Fit.units`.
_CLOSE_ERROR, _GOOD_ERROR, _BAD_ERROR = 0.1, 0.4, 1.5  # of a model
_GOOD_PHOTO_ERROR, _GROSS_ERROR = 0.6, 5.0
_BAD_SHARE, _JUDGED_SHARE, _FEW = 0.2, 0.5, 0.1  # of the photos
_MOVING_SHARE, _LEAST_MOVING = 0.1, 4  # of a photo's tiles, and how many more

_LEAST_PARALLAX = np.radians(0.2)
_CONTRADICTED = 0.03, 0.1  # of what the pairs share: from which a model is doubtful, and bad

_STANDARD_ERRORS, _LEAST_GAIN = 2.5, 0.01
_INLIER_ERROR = 0.3
_TORN_SHARE = 0.02  # of the observations
_USELESS_ERROR = 10.0  # beyond which sets of cameras are not ranked
_LOST_SHARE = 0.05  # of the tiles


class Finding(NamedTuple):
    fault: str
    verdict: str  # the best that the model can then get
    photos: np.ndarray  # (I,) the mask of those that it concerns
    text: str  # the cause and the remedy, in sentences
    hopeless: bool = False  # whether no refinement can start from these cameras


class Assessment(NamedTuple):
    """Arrays have a row for each photo of the evidence."""

    verdict: str
    findings: list[Finding]
    photo_verdicts: np.ndarray  # of strings
    causes: np.ndarray  # phrases; empty for a good photo
    sigmas: np.ndarray  # (3, I) as `Uncertainty` has them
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
    errors, names = fit.photo_errors / fit.units, fit.evidence.names
    placed = judge.photos.present & (fit.numbers >= 0)
    judged, is_bad, blurred = ~np.isnan(errors), errors > BAD_PHOTO_ERROR, placed & fit.evidence.blurred
    fits, is_usable = fit.typical <= _GOOD_ERROR, fit.typical <= _BAD_ERROR
    outliers, movers = is_bad & (errors > OUTLYING * fit.typical) & is_usable, _movers(fit) & fits
    order = fit.evidence.in_order(placed & ~outliers)
    apart = _outside_largest(order, fit.part_of, judged & ~blurred & ~movers) & is_usable
    joined = [photo for photo in order if is_usable and (apart[photo] or not fit.part_of[photo])]
    links = weak_links(joined, fit.parts, fit.evidence.pairs)

    measured, unresolved = (np.where(placed, each[:, fit.numbers], np.nan) for each in fit.uncertainty[:2])
    sigmas = np.hypot(measured, unresolved)
    open_focal = (sigmas[2] > FOCAL_LIMIT) & (unresolved[2] > FOCAL_LIMIT / 4) & is_usable
    if open_focal.any() and (calibrated or _agree_with_exif(judge, fit, open_focal)):
        held = estimate_uncertainty(fit.cameras, fit.support, calibrated=True)
        measured, unresolved = (np.where(placed, each[:, fit.numbers], np.nan) for each in held[:2])
        sigmas[:2], open_focal[:] = np.hypot(measured, unresolved)[:2], False
    is_main = (fit.part_of == 0) & is_usable
    bends = np.where(is_main & (measured > _CERTAIN * unresolved), measured / _MEASURED, 0)
    is_bent, is_open = bends[:2].max(axis=0) > 1, is_main & (sigmas[:2] > _LIMITS[:2]).any(axis=0)
    findings = _misread(fit, is_suspect=judged.sum() > 1 and (fit.typical > _CLOSE_ERROR or movers.any()))

    def find(fault: str, verdict: str, photos: np.ndarray, cause: str, remedy: str) -> None:
        if photos.any():
            listing = name_some(names[photo] for photo in fit.evidence.in_order(photos))
            findings.append(Finding(fault, verdict, photos, f"{cause}: {listing}. {remedy}"))

    def many(photos: np.ndarray) -> np.ndarray:
        return photos & (photos.sum() > max(1, _BAD_SHARE * placed.sum()))

    def by(errors: np.ndarray, photos: np.ndarray) -> str:
        rotation, position, _ = errors[:, photos].max(axis=1, initial=0)
        return f"up to {np.degrees(rotation):.2g} degrees and {100 * position:.2g}% of their spread"

    places = name_some([f"{names[i]} and {names[j]}" for i, j in links], 3)
    again = f"Photograph again {f'between {places}' if links else 'there'}, in small steps sideways."
    is_known = judged.sum() >= max(2, _JUDGED_SHARE * placed.sum())
    is_far = not is_usable or is_bad.sum() > _BAD_SHARE * judged.sum()
    if fit.evidence.repeated > MOSTLY_REPEATED and not is_known:
        cause = "These photos show one pattern over and over, so wrong cameras fit as well as right ones"
        find(UNJUDGED, UNKNOWN, placed, cause, "Add photos that also show something which does not repeat.")
    else:
        loose = placed & (~judged | (is_usable & ~outliers & (fit.part_of < 0)))
        verdict = UNKNOWN if not is_known else GOOD if are_few(loose.sum(), placed.sum()) else DOUBTFUL
        cause = "These photos have too little texture in common with others to confirm their cameras"
        find(UNJUDGED, verdict, loose | (placed & (not is_known and not loose.any())), cause, again)
    if is_far or not fits:
        remedy = "Their poses or their lens are off, or the shutter rolls."
        verdict = BAD if is_far and is_known else DOUBTFUL
        find(MISFIT, verdict, errors > _GOOD_ERROR, "The cameras of these photos do not fit closely", remedy)
    if is_usable:
        findings += _folds(fit, outliers, movers)
        cause = "These photos' cameras do not fit the others"
        find(OUTLIERS, DOUBTFUL, outliers if is_far else is_bad, cause, "Take them again, or leave them out.")
        cause = (
            f"The model has {len(fit.parts)} parts that the photos barely tie together, so nothing confirms "
            "their relative size or position. Outside the largest"
        )
        find(SEAM, DOUBTFUL, fit.part_of > 0, cause, again)
    if not any(finding.fault == LENS for finding in findings):
        cause = f"A focal length that differs by {np.nanmax(measured[2], initial=0):.1%} fits better in"
        find(LENS, DOUBTFUL, many((bends[2] > 1) & ~open_focal), cause, "Fit the lens again.")
    cause = "The scene is too flat or too distant to determine the focal length of"
    remedy = "Give --focal or --calibration to `mvref reconstruct`, or add photos that are tilted or nearer."
    find(FOCAL, DOUBTFUL, many(open_focal), cause, remedy)
    remedy = "Photograph those places from other sides too, or close the path into a loop."
    if (is_gross := many(bends[:2].max(axis=0) > _GROSS).any()) or fits:
        cause = f"The model is bent. Cameras that differ by {by(measured, is_bent)} fit better at"
        find(BEND, BAD if is_gross else DOUBTFUL, many(is_bent), cause, remedy)
    cause = f"Cameras that differ by {by(sigmas, is_open)} fit as well at"
    find(UNDETERMINED, DOUBTFUL, many(is_open & ~is_bent & fits), cause, remedy)
    remedy = "The tiles on it were ignored, and --masks hides it from other programs too."
    find(MOVER, GOOD, movers, "Something moves, shines or repeats in these photos", remedy)
    find(BLUR, GOOD, blurred, "These photos are blurred, and give less evidence", "Use a shorter exposure.")

    # The first that applies gives a photo its verdict and its cause.
    conditions, verdicts, causes = zip(
        (~placed, UNKNOWN, "it has no camera, or the photo is missing"),
        (~judged & blurred, UNKNOWN, "it is blurred"),
        (~judged, UNKNOWN, "it has too little texture in common with other photos"),
        (is_bad, BAD, "its camera does not fit the other photos"),
        (apart, DOUBTFUL, "the photos do not tie it to the largest part"),
        (errors > _GOOD_PHOTO_ERROR, DOUBTFUL, "its camera fits the other photos only roughly"),
        (is_bent, DOUBTFUL, "another camera fits better there"),
        (is_open, DOUBTFUL, "the photos leave its camera uncertain"),
        strict=True,
    )
    verdict = next((v for v in (BAD, UNKNOWN, DOUBTFUL) if any(f.verdict == v for f in findings)), GOOD)
    columns = np.select(conditions, verdicts, GOOD), np.select(conditions, causes, "")
    return Assessment(verdict, findings, *columns, sigmas, links, outliers | apart)


def _movers(fit: Fit) -> np.ndarray:
    """(I,) the photos in which many tiles are far from where any still point would be."""
    moving = fit.consistency.moving[fit.tracks.point_of] & (fit.errors_in_units[fit.rows] > _GROSS_ERROR)
    return np.bincount(fit.photo_of, moving - _MOVING_SHARE, len(fit.numbers)) > _LEAST_MOVING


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
        camera = fit.cameras.camera(fit.numbers[photo])
        stated = judge.photos.images.exif(fit.evidence.names[photo]).focal_pixels(camera.size)
        return stated is not None and abs(camera.focal_length / stated - 1) < _EXIF_TOLERANCE

    return all(map(agrees, np.flatnonzero(photos).tolist()))


def _misread(fit: Fit, is_suspect: bool) -> list[Finding]:
    """Implausible intrinsics, another convention or a collapse. What fits all the same is only doubted."""
    findings, fits, placed = [], not fit.typical > _GOOD_ERROR, fit.numbers >= 0
    if flaws := implausible_intrinsics(fit):
        flaw, photos = max(flaws.values()), np.isin(np.arange(len(placed)), list(flaws))
        listing = name_some(fit.evidence.names[photo] for photo in flaws)
        # A telescope has to fit, and a strange distortion has to be determined.
        is_open = (fit.uncertainty.unresolved[2, fit.numbers[photos]] > FOCAL_LIMIT).any()
        verdict = BAD if flaw.is_impossible or (not fits if flaw.is_extreme else is_open) else DOUBTFUL
        text = f"The lens of {listing} is implausible: {flaw.text}"
        findings.append(Finding(LENS, verdict, photos, text, flaw.is_impossible))
    if not is_suspect or any(finding.hopeless for finding in findings):
        return findings
    centres = fit.cameras.centres[np.unique(fit.tracks.image_of)]
    coincide = 2 * len(np.unique(centres.round(9), axis=0)) <= len(centres) <= len(fit.cameras.frame_centres)
    if not coincide and (found := better_reading(fit)):
        reading, gain = found
        text = f"{reading.cause}. With that undone, the photos fit {gain:.0f} times better. {reading.remedy}"
        fault, is_mild = LENS if reading.refinable else CONVENTION, reading.refinable or fits
        findings.append(Finding(fault, DOUBTFUL if is_mild else BAD, placed, text, not is_mild))
    elif not fits and (coincide or np.median(parallax_angles(fit.cameras, fit.tracks)) < _LEAST_PARALLAX):
        text = (
            "The model has collapsed: its cameras see the scene from nearly one place, and that does not "
            "explain the photos. `mvref reconstruct` finds cameras from the photos alone."
        )
        findings.append(Finding(MISFIT, DOUBTFUL, placed, text))
    return findings


def _folds(fit: Fit, outliers: np.ndarray, movers: np.ndarray) -> list[Finding]:
    """Pairs of photos that overlap, whose cameras each fit their other neighbours but not each other."""
    found, photo_of, names = fit.consistency, np.zeros(len(fit.cameras), int), fit.evidence.names
    photo_of[fit.tracks.image_of] = fit.photo_of
    pairs = np.sort(photo_of[found.pairs])
    matches = np.array([fit.evidence.pairs.get((i, j), 0) for i, j in pairs.tolist()], int)
    # A bad camera that nothing ties to others is simply wrong, and tears nothing.
    is_lone = outliers & ~np.isin(fit.numbers, np.concatenate([[], *fit.uncertainty.parts]))
    # And two photos of a thing that moves may share nothing else.
    matches[is_lone[pairs].any(axis=1) | (movers[pairs].all(axis=1) & found.contradicted)] = 0
    # Views with one centre were cut from one photo, and are tied as a rig's are.
    places = np.unique(fit.cameras.frame_centres.round(6), axis=0, return_inverse=True)[1].ravel()
    rows, is_decisive, is_strong = contradictions(found, places[fit.cameras.frame_of[found.pairs]], matches)
    within_parts = rows[np.ptp(fit.part_of[pairs[rows]], axis=1) == 0]
    share = found.counts[within_parts].sum() / max(found.counts.sum(), 1)
    if not is_decisive.any() and share <= _CONTRADICTED[0]:
        return []
    is_sure = (is_decisive.sum() > 1 and (is_decisive & is_strong).any()) or share > _CONTRADICTED[1]
    listing = name_some([f"{names[i]} and {names[j]}" for i, j in pairs[rows]], 3)
    text = (
        f"The model {'is' if is_sure else 'may be'} folded or torn: its parts each fit, but it contradicts "
        f"what is seen in both {listing}. Parts of the scene may look alike, or a tracker may have jumped. "
        "Add photos in between, or mask what repeats."
    )
    return [Finding(FOLD, BAD if is_sure else DOUBTFUL, np.isin(np.arange(len(names)), pairs[rows]), text)]


def compare(fit: Fit, other: Fit) -> Comparison:
    """Whether the first set of cameras is the better. Both must have been fitted to the same evidence.

    The better has the lower cost by more than chance, and neither a higher error nor a lower PSNR. It also
    keeps what the other fits well: a tile does not fit several photos by luck.
    """
    tracks = fit.evidence.tracks
    gain = mean_by_photo(fit.tile_psnrs - other.tile_psnrs, tracks)
    if np.isnan(fit.photo_errors).all() and np.isnan(other.photo_errors).all():
        return Comparison(UNKNOWN, gain)
    saving = mean_by_photo(np.bincount(tracks.point_of, other.costs - fit.costs) / tracks.lengths, tracks)
    winner, loser, sign = (fit, other, 1) if saving.value > 0 else (other, fit, -1)
    # A seam, or a few wrong cameras among many good ones, hardly show in the mean.
    mended = _breaks(loser, winner) or _lost_share(loser, winner) > _LOST_SHARE
    # Any cameras that were fitted to these photos gain about this share of the cost from the noise alone.
    by_chance = max(6 * len(fit.numbers) / (2 * len(tracks.pixels) - 3 * len(tracks)), _LEAST_GAIN)
    if not mended and abs(saving.value) < max(by_chance, _STANDARD_ERRORS * saving.uncertainty):
        return Comparison(SAME, gain)
    if _breaks(winner, loser):
        return Comparison(SAME, gain, "put some photos far off")
    if _lost_share(winner, loser) > _LOST_SHARE:
        return Comparison(SAME, gain, "follow something that moves through the scene (mask it with --masks)")
    if _is_bent_beside(winner, loser):
        return Comparison(SAME, gain, "be bent")
    medians = [np.median(each.errors[each.rows]) for each in (winner, loser)]  # of outliers too
    is_coarser = sign * gain.value < 0 or (len(winner.rows) <= len(loser.rows) and medians[0] > medians[1])
    if is_coarser or winner.error > _USELESS_ERROR * np.median(winner.units):
        return Comparison(SAME, gain)
    return Comparison(BETTER if sign > 0 else WORSE, gain)


def _is_bent_beside(fit: Fit, other: Fit) -> bool:
    """Whether these cameras fit more closely, but are certainly much further from the best ones."""
    measured, unresolved = np.median(np.nan_to_num(fit.uncertainty[:2]), axis=2)
    others = np.median(np.nan_to_num(np.hypot(*other.uncertainty[:2]), nan=np.inf), axis=1)
    limits = np.max([_MEASURED[:, 0], _CERTAIN * unresolved, 2 * others], axis=0)
    return bool((measured > limits)[:2].any())


def _breaks(fit: Fit, other: Fit) -> bool:
    """Whether a photo, or a seam between photos, is far more wrong under these cameras than under the other.

    Many slightly better cameras do not make up for a few that are many degrees off.
    """
    if (fit.photo_errors > np.maximum(BAD_PHOTO_ERROR * fit.units, OUTLYING * other.photo_errors)).any():
        return True
    errors, others = fit.errors_in_units, other.errors_in_units
    torn = np.isfinite(errors) & (errors > np.maximum(_GROSS_ERROR, OUTLYING * others))
    return bool(torn.mean() > _TORN_SHARE)


def _lost_share(fit: Fit, other: Fit) -> float:
    """Of the tiles that three photos show: those that the other cameras fit well, and these do not."""
    tracks = fit.evidence.tracks
    errors, others = (np.maximum.reduceat(each.errors_in_units, tracks.starts[:-1]) for each in (fit, other))
    lost = (others < _INLIER_ERROR) & (errors > OUTLYING * np.maximum(others, _INLIER_ERROR / 3))
    lost &= np.isfinite(errors)
    return float(lost[tracks.lengths > 2].sum() / max((tracks.lengths > 2).sum(), 1))
