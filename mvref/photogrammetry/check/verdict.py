"""From a fit to verdicts: on each photo, on the model, and on the model beside another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mvref.geometry.cameras import Camera
from mvref.io.scene import name_some
from mvref.photogrammetry.adjustment.bundle import rows_by_label
from mvref.photogrammetry.adjustment.triangulation import parallax_angles, ray_misses
from mvref.photogrammetry.check.evidence import MOSTLY_REPEATED
from mvref.photogrammetry.check.fit import Figure, Fit, mean_by_photo
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.misreadings import better_reading

GOOD, DOUBTFUL, BAD, UNKNOWN = "good", "doubtful", "bad", "unknown"
BETTER, SAME, WORSE = "better", "same", "worse"
LENS, FOLD = "lens", "fold"  # the faults that mapping in another way may cure
MOVING_OBJECT = "follow something that moves through the scene (mask it with --masks)"
PARTLY_BROKEN = "put some photos far off"

# Errors are in `Fit.units`.
_GOOD_ERROR, _BAD_ERROR = 0.4, 1.5  # of a model
_GOOD_PHOTO_ERROR, _BAD_PHOTO_ERROR = 0.6, 2.0
_APART = 4.0  # times the typical photo's error, from which dropping a bad photo helps
_BAD_SHARE = 0.2  # of the photos
_JUDGED_SHARE = 0.5  # of the photos

_FOCAL_LENGTHS = 0.1, 30.0  # in longer edges of the photo
_MOST_STRETCH, _MOST_TWIST = 1.2, np.radians(0.6)  # of a real lens
_LEAST_PARALLAX = np.radians(0.2)
_CONTRADICTING_ERROR = 5.0
_CONTRADICTING_PAIR = 5, 0.7  # the fewest observations of such a pair, and the share that are off
_AGREEING = 0.25  # of a photo's tiles
_MOST_PAIRS = 50
_CONTRADICTED = 0.03, 0.1  # of all observations: from which a model is doubtful, and bad

_STANDARD_ERRORS = 2.5
_LEAST_GAIN = 0.01  # in the mean cost
_EXPLAINED, _LOST = 0.3, 4.0  # an error up to which a tile is explained; times that, from which it is lost
_TORN_SHARE = 0.02  # of the observations
_USELESS_ERROR = 10.0  # beyond which sets of cameras are not ranked
_LOST_SHARE = 0.05  # of the tiles


class Finding(NamedTuple):
    text: str  # the cause and the remedy, in sentences
    verdict: str = GOOD  # the best that the model can then get
    hopeless: bool = False  # whether no refinement can start from these cameras
    fault: str = ""


@dataclass(frozen=True)
class Assessment:
    verdict: str
    photo_verdicts: np.ndarray  # (I,) of strings
    to_drop: np.ndarray  # (I,) the bad photos of a model whose others are much better
    findings: tuple[Finding, ...]


class Comparison(NamedTuple):
    verdict: str  # better, same, worse or unknown
    gain: Figure  # in dB
    dispute: str = ""  # why the set that fits better on the whole is not called better


def assess(judge: Judge, fit: Fit) -> Assessment:
    errors, placed = fit.photo_errors / fit.units, judge.photos.present & (fit.numbers >= 0)
    judged = ~np.isnan(errors)
    photo_verdicts = np.select(
        [~judged, errors <= _GOOD_PHOTO_ERROR, errors <= _BAD_PHOTO_ERROR], [UNKNOWN, GOOD, DOUBTFUL], BAD
    )
    typical = float(np.median(errors[judged])) if judged.any() else np.nan
    is_bad = photo_verdicts == BAD
    to_drop = is_bad & (errors > _APART * typical) & (typical <= _BAD_ERROR)

    if judged.sum() < max(2, _JUDGED_SHARE * placed.sum()):
        verdict = UNKNOWN
        findings = [Finding(_why_unknown(fit, judged, placed))]
    elif typical > _BAD_ERROR or is_bad.sum() > _BAD_SHARE * judged.sum():
        verdict, findings = BAD, []
    else:
        verdict, findings = GOOD if typical <= _GOOD_ERROR and not is_bad.any() else DOUBTFUL, []

    findings += _implausible_lenses(fit, fits=not typical > _GOOD_ERROR)
    if judged.sum() >= 2 and not any(finding.hopeless for finding in findings):
        findings += _why_it_misses(fit, fits=typical <= _GOOD_ERROR)
    if typical <= _BAD_ERROR:
        findings += [*_contradictions(fit, is_bad), *_loose_parts(judge, fit)]
    if to_drop.any():
        names = name_some([fit.evidence.names[image] for image in np.flatnonzero(to_drop)])
        remedy = "`mvref refine --model` places them again, and `mvref export` leaves them out."
        findings.append(Finding(f"These photos' cameras do not fit the others: {names}. {remedy}", DOUBTFUL))
    verdicts = {verdict, *(finding.verdict for finding in findings)}
    verdict = next(worst for worst in (BAD, UNKNOWN, DOUBTFUL, GOOD) if worst in verdicts)
    return Assessment(verdict, photo_verdicts, to_drop, tuple(findings))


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
    own, others = fit.photo_errors / fit.units, other.photo_errors / other.units
    outlying = others > max(_BAD_PHOTO_ERROR, _APART * other.error / np.median(other.units))
    return bool(((own <= _GOOD_PHOTO_ERROR) & outlying).any())


def _breaks(fit: Fit, other: Fit) -> bool:
    """Whether a photo, or a seam between photos, is far more wrong under these cameras than under the other.

    Many slightly better cameras do not make up for a few that are many degrees off.
    """
    if (fit.photo_errors > np.maximum(_BAD_PHOTO_ERROR * fit.units, _APART * other.photo_errors)).any():
        return True
    own, others = (each.errors / each.units[each.evidence.tracks.image_of] for each in (fit, other))
    torn = np.isfinite(own) & (own > np.maximum(_CONTRADICTING_ERROR, _APART * others))
    return bool(torn.mean() > _TORN_SHARE)


def _lost_share(fit: Fit, other: Fit) -> float:
    """Of the tiles that three photos show: those that the other cameras explain well, and these do not."""
    tracks = fit.evidence.tracks
    own, others = (
        np.maximum.reduceat(f.errors / f.units[tracks.image_of], tracks.starts[:-1]) for f in (fit, other)
    )
    lost = (others < _EXPLAINED) & (own > _LOST * np.maximum(others, _EXPLAINED / 3)) & np.isfinite(own)
    return float(lost[tracks.lengths > 2].sum() / max((tracks.lengths > 2).sum(), 1))


def _why_unknown(fit: Fit, judged: np.ndarray, placed: np.ndarray) -> str:
    if fit.evidence.repeated > MOSTLY_REPEATED:
        return (
            "The photos show one pattern over and over, so wrong cameras can fit them as well as right ones. "
            "Add photos that also show something which does not repeat."
        )
    return (
        f"Only {judged.sum():,} of the {placed.sum():,} photos have enough texture in common with others to "
        "judge their cameras by. Add photos in between."
    )


def _implausible_lenses(fit: Fit, fits: bool) -> list[Finding]:
    """A lens that fits is only doubted, since a telescope is a camera too."""
    names, causes = np.empty(len(fit.cameras), object), {}
    names[fit.numbers[fit.numbers >= 0]] = np.array(fit.evidence.names)[fit.numbers >= 0]
    observed = dict(rows_by_label(fit.cameras.lens_of[fit.tracks.image_of]))
    for number, images in rows_by_label(fit.cameras.lens_of):
        lens = fit.cameras.lenses[number]
        focal, edge = lens.focal_length, max(lens.size)
        if lens.is_spherical or not any(names[images]):
            continue
        pixels = fit.tracks.pixels[observed.get(number, np.empty(0, int))]
        stretch, twist = _distortion(lens, pixels)
        name = next(name for name in names[images] if name)
        if focal < _FOCAL_LENGTHS[0] * edge:
            remedy = "It has to be in pixels, not in millimetres or as a share of the width."
            causes[name] = Finding(f"a focal length of {focal:g} for {edge} pixels. {remedy}", BAD, True)
        elif focal > _FOCAL_LENGTHS[1] * edge:
            remedy = "Unless it is a telescope's, let the photos share a camera, or give its focal length."
            cause = f"a focal length of {focal:,.0f} for {edge} pixels. {remedy}"
            causes[name] = Finding(cause, DOUBTFUL if fits else BAD)
        elif stretch > _MOST_STRETCH or twist > _MOST_TWIST:
            cause = (
                "no real lens distorts its picture so. The distortion is making up for another fault; check "
                "the focal length and the poses."
            )
            causes[name] = Finding(cause, DOUBTFUL)
    if not causes:
        return []
    first = max(causes.values(), key=lambda finding: finding.verdict == BAD)
    return [
        first._replace(text=f"The lens of {name_some(list(causes))} is implausible: {first.text}", fault=LENS)
    ]


def _distortion(lens: Camera, pixels: np.ndarray) -> tuple[float, float]:
    """Near their worst among `pixels`: how the lens stretches the radius, and twists about the centre."""
    distorted = (pixels - lens.matrix[:2, 2]) / lens.matrix[[0, 1], [0, 1]]
    ratios = (distorted @ [1, 1j]) / (lens.unproject(pixels)[:, :2] @ [1, 1j])
    ratios = np.append(ratios[np.isfinite(ratios)], 1)
    return float(np.quantile(np.abs(ratios), 0.99)), float(np.quantile(np.abs(np.angle(ratios)), 0.99))


def _why_it_misses(fit: Fit, fits: bool) -> list[Finding]:
    centres = fit.cameras.centres[np.unique(fit.tracks.image_of)]
    coincide = 2 * len(np.unique(centres.round(9), axis=0)) <= len(centres) <= len(fit.cameras.frame_centres)
    if not coincide and (found := better_reading(fit)):
        reading, gain = found
        text = f"{reading.cause}. With that undone, the photos fit {gain:.0f} times better. {reading.remedy}"
        is_mild = reading.refinable or fits
        return [Finding(text, DOUBTFUL if is_mild else BAD, not is_mild)]
    if not fits and (coincide or np.median(parallax_angles(fit.cameras, fit.tracks)) < _LEAST_PARALLAX):
        text = (
            "The model has collapsed: its cameras see the scene from nearly one place, and that does not "
            "explain the photos. `mvref reconstruct` finds cameras from the photos alone."
        )
        return [Finding(text, DOUBTFUL)]
    return []


def _contradictions(fit: Fit, is_bad: np.ndarray) -> list[Finding]:
    """Pairs of photos that overlap, whose cameras each fit their other neighbours but not each other.

    Any scene with look-alikes has a few false pairs, but stronger true ones tie the same photos together.
    Where a contradicted pair is the strongest tie between its photos, the model has followed a false one.
    """
    names, (pairs, counts, shares) = fit.evidence.names, _epipolar_pairs(fit)
    # A bad camera that contradicts nearly all of its neighbours is simply wrong, and tears nothing.
    agreeing = np.bincount(pairs.ravel(), np.repeat(counts * (shares < 0.5), 2), len(names))
    is_lone = is_bad & (agreeing < _AGREEING * np.bincount(pairs.ravel(), np.repeat(counts, 2), len(names)))
    pairs, counts, shares = (column[~is_lone[pairs].any(axis=1)] for column in (pairs, counts, shares))
    matches = np.array([fit.evidence.pairs.get((i, j), 0) for i, j in pairs.tolist()], int)
    contradicted = np.flatnonzero((counts >= _CONTRADICTING_PAIR[0]) & (shares > _CONTRADICTING_PAIR[1]))
    contradicted = contradicted[np.argsort(-matches[contradicted], kind="stable")]

    def is_strongest_tie(row: int) -> bool:
        stronger = pairs[(shares < 0.5) & (matches > matches[row])]
        graph = sparse.coo_array((np.ones(len(stronger)), tuple(stronger.T)), (len(names),) * 2)
        return bool(matches[row] and np.ptp(connected_components(graph, directed=False)[1][pairs[row]]))

    decisive = sum(map(is_strongest_tie, contradicted[:_MOST_PAIRS].tolist()))
    share = counts[contradicted].sum() / max(counts.sum(), 1)
    if not decisive and share <= _CONTRADICTED[0]:
        return []
    is_sure = decisive > 1 or share > _CONTRADICTED[1]
    listing = name_some([f"{names[i]} and {names[j]}" for i, j in pairs[contradicted]], 3)
    text = (
        f"The model {'is' if is_sure else 'may be'} folded or torn: its parts each fit, but it "
        f"contradicts what is seen in both {listing}. Parts of the scene may look alike, or a tracker may "
        "have jumped. Add photos in between, or mask what repeats."
    )
    return [Finding(text, BAD if is_sure else DOUBTFUL, fault=FOLD)]


def _epipolar_pairs(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs (M, 2) of photos that share tiles, how many, and the share whose rays miss each other."""
    tracks, cameras, images = fit.tracks, fit.cameras, fit.evidence.tracks.image_of[fit.rows]
    rays, firsts = cameras.bearings(tracks.image_of, tracks.pixels), tracks.starts[tracks.point_of]
    origins = cameras.origins(tracks.image_of, tracks.pixels)  # which a rolling shutter moves
    others = np.flatnonzero(firsts != np.arange(len(firsts)))
    ends = np.column_stack([firsts[others], others])
    ends = np.take_along_axis(ends, images[ends].argsort(axis=1), axis=1)
    pairs, pair_of, counts = np.unique(images[ends], axis=0, return_inverse=True, return_counts=True)
    shares = np.empty(len(pairs))
    for pair, rows in rows_by_label(pair_of.ravel()):
        (starts, stops), second, image = ends[rows].T, fit.numbers[pairs[pair, 1]], pairs[pair, 1]
        misses = ray_misses(rays[starts], rays[stops], origins[stops] - origins[starts])
        focal = (
            cameras.lens(second).focal_length * fit.evidence.sizes[image, 0] / cameras.lens(second).size[0]
        )
        shares[pair] = np.mean(focal * misses > _CONTRADICTING_ERROR * fit.units[image])
    return pairs, counts, shares


def _loose_parts(judge: Judge, fit: Fit) -> list[Finding]:
    parts = judge.loose_parts(fit)
    if len(parts) < 2:
        return []
    listing = "; ".join(f"{len(rows):,} photos with {fit.evidence.names[rows[0]]}" for rows in parts)
    text = (
        f"The model has {len(parts)} parts that the photos barely tie together ({listing}), so nothing "
        "confirms how they lie to each other. Add photos that show two of them."
    )
    return [Finding(text, DOUBTFUL)]
