"""What the judge says of a model, in words and as JSON."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.scene import name_some
from mvref.matching.pairs import natural_order
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check import verdict as kinds
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.verdict import BAD, DOUBTFUL, GOOD, UNKNOWN, are_few, assess, compare

JSON_VERSION = 1
_REFINABLE = {kinds.MISFIT, kinds.LENS, kinds.BEND, kinds.OUTLIERS}
_NEIGHBOURS = 8
_FEW_CAMERAS = "The model has cameras for"
_ORDER = GOOD, DOUBTFUL, BAD, UNKNOWN
_RELATIONS = {
    kinds.BETTER: "better than",
    kinds.SAME: "not clearly better or worse than",
    kinds.WORSE: "worse than",
    UNKNOWN: "not comparable with",
}


class PhotoCheck(NamedTuple):
    """A sigma is the expected size of an error, with the world's origin, axes and scale left free."""

    verdict: str  # good, doubtful, bad or unknown
    error_px: float  # NaN if unknown, as the sigmas are
    rotation_sigma_deg: float = math.nan
    position_sigma: float = math.nan  # as a share of the spread of the centres of the largest part
    cause: str = ""  # of a verdict other than good
    neighbours: tuple[str, ...] = ()  # the photos that share the most tiles with it


class CameraCheck(NamedTuple):
    focal_sigma_percent: float


class Against(NamedTuple):
    verdict: str  # whether the model is better than the other, the same or worse; or unknown
    psnr_db: float  # the other's
    error_px: float
    gain_db: float  # of the model over the other
    gain_uncertainty_db: float


@dataclass(frozen=True)
class CheckResult:
    """Uncertainties are standard errors. A figure is NaN where there is no evidence."""

    verdict: str  # good, doubtful, bad or unknown
    psnr_db: float  # of tiles of the photos, rendered from their neighbours
    psnr_uncertainty_db: float
    error_px: float  # the median distance of a tile from where the cameras put it
    photos: dict[str, PhotoCheck]
    to_drop: tuple[str, ...]  # the photos that are much worse than the others, or outside the largest part
    findings: tuple[str, ...]  # sentences, each with a cause and a remedy
    against: Against | None = None
    notes: tuple[str, ...] = ()  # sentences on how the input was read
    cameras: dict[int, CameraCheck] = field(default_factory=dict)  # by their ids
    parts: tuple[tuple[str, ...], ...] = ()  # the sets of photos that are rigidly tied, largest first
    weak_links: tuple[tuple[str, str], ...] = ()  # pairs of photos across the seams
    faults: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each kind, with its photos
    spread_m: float | None = None  # of the largest part's centres, if the world is known to be in metres
    _fits: tuple[Fit, ...] = field(default=(), repr=False, compare=False)  # the model's, and the other's
    # The photos' masks with the fixed parts added, if there are any.
    _masks: Masks | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        judge: Judge,
        fit: Fit,
        other: Fit | None = None,
        *,
        model: pycolmap.Reconstruction | None = None,
        refined: bool = False,
        calibrated: bool = False,
    ) -> Self:
        """`model` has the cameras' ids. Cameras that were `refined` are not advised to be."""
        found, names, against = assess(judge, fit, calibrated), np.array(fit.evidence.names), None

        def named(photos: Sequence[int] | np.ndarray) -> Any:
            return tuple(names[list(photos)].tolist())

        faults = {finding.fault: named(finding.photos) for finding in found.findings}
        findings = [finding.text for finding in found.findings]
        if not refined and _REFINABLE & faults.keys() and not any(f.hopeless for f in found.findings):
            findings.append("`mvref refine --model` may mend these cameras.")
        if other is not None:
            comparison = compare(fit, other)
            against = Against(comparison.verdict, other.psnr.value, other.error, *comparison.gain)
            if comparison.dispute:
                findings.append(f"The cameras that fit better on the whole seem to {comparison.dispute}.")
        if judge.fixed_parts:
            share = np.mean([part.mean() for part in judge.fixed_parts.values()])
            findings.append(
                f"{share:.0%} of the picture stays fixed while the scene moves, as a backdrop, a bonnet, a "
                "date stamp, a tripod or a fisheye's rim does. It was ignored; other programs need a mask."
            )

        def neighbours(photo: int) -> tuple[str, ...]:
            rows = slice(*fit.covisible.indptr[photo : photo + 2])
            ranked = fit.covisible.indices[rows][np.argsort(-fit.covisible.data[rows], kind="stable")]
            return named(ranked[ranked != photo][:_NEIGHBOURS])

        rotations, positions, focal_lengths = found.sigmas
        columns = found.photo_verdicts, fit.photo_errors, np.degrees(rotations), positions, found.causes
        photos = map(PhotoCheck, *(column.tolist() for column in columns), map(neighbours, range(len(names))))
        ids = {image.name: image.camera_id for image in model.images.values()} if model else {}
        cameras: dict[int, CameraCheck] = {}
        for name, image, sigma in zip(names.tolist(), fit.numbers, focal_lengths.tolist(), strict=True):
            number = ids.get(name, int(fit.cameras.camera_of[image]) + 1)
            if image >= 0 and (number not in cameras or sigma >= 0):
                cameras[number] = CameraCheck(100 * sigma)
        result = cls(
            found.verdict,
            *fit.psnr,
            fit.error,
            dict(zip(fit.evidence.names, photos, strict=True)),
            named(found.to_drop),
            tuple(findings),
            against,
            cameras=dict(sorted(cameras.items())),
            parts=tuple(map(named, fit.parts)),
            weak_links=tuple(map(named, found.weak_links)),
            faults=faults,
            _fits=(fit,) if other is None else (fit, other),
            _masks=judge.photos.masks if judge.fixed_parts else None,
        )
        placed = set(named(fit.numbers >= 0))
        return result.with_unplaced({name: "" for name in judge.photos.images.sources if name not in placed})

    @property
    def unplaced(self) -> tuple[str, ...]:
        """The photos that have no camera."""
        return self.faults.get(kinds.UNPLACED, ())

    def with_unplaced(self, causes: Mapping[str, str]) -> Self:
        """With more photos that have no camera, or with better causes for them."""
        if not causes:
            return self
        unknown = PhotoCheck(UNKNOWN, math.nan)
        added = {name: unknown._replace(cause=cause or "it has no camera") for name, cause in causes.items()}
        photos, unplaced = self.photos | added, tuple(sorted({*self.unplaced, *causes}, key=natural_order))
        result = replace(self, photos=photos, faults=self.faults | {kinds.UNPLACED: unplaced})
        if are_few(len(unplaced), len(photos)):
            return result
        text = (
            f"{_FEW_CAMERAS} only {len(photos) - len(unplaced):,} of the {len(photos):,} photos, and none "
            f"for {name_some(unplaced)}. Add photos that link those to the others, or leave them out."
        )
        findings = (*(line for line in self.findings if not line.startswith(_FEW_CAMERAS)), text)
        return replace(result, verdict=DOUBTFUL if self.verdict == GOOD else self.verdict, findings=findings)

    def in_metres(self, model: pycolmap.Reconstruction) -> Self:
        """`model` has these cameras in a world whose unit is the metre."""
        images = [model.images[number] for number in model.reg_image_ids()]
        part = set(self.parts[0] if self.parts else self.photos)
        centres = [image.projection_center() for image in images if image.name in part]
        return replace(self, spread_m=float(np.sqrt(np.var(centres, axis=0).sum())))

    def drop_lines(self) -> list[str]:
        """Sentences on the photos that a dataset leaves out."""
        bad = [name for name in self.to_drop if self.photos[name].verdict == BAD]
        apart = [name for name in self.to_drop if self.photos[name].verdict != BAD]
        groups = {"their cameras are bad": bad, "the photos do not tie them to the largest part": apart}
        return [
            f"Left out, as {cause}: {name_some(names)}. --keep-bad keeps them."
            for cause, names in groups.items()
            if names
        ]

    def verdict_lines(self) -> list[str]:
        """The verdict, how sure the cameras are, and what stands in the way of a good verdict."""
        counts = Counter(photo.verdict for photo in self.photos.values())
        photos = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in _ORDER if counts[verdict])
        lines = [f"Verdict: {self.verdict} (photos: {photos}).", *self._sigma_lines(), *self.findings]
        doubtful = [name for name, photo in self.photos.items() if photo.verdict == DOUBTFUL]
        if self.verdict == GOOD and doubtful:
            lines.append(f"These photos' cameras are less sure than the others: {name_some(doubtful)}.")
        return lines

    def _sigma_lines(self) -> list[str]:
        if not self.parts:
            return []
        rotation, position = np.nanmedian([self.photos[name][2:4] for name in self.parts[0]], axis=0)
        focal = np.nanmedian([camera.focal_sigma_percent for camera in self.cameras.values()])
        if self.spread_m is None:
            distance = f"{_rounded(100 * position)}% of the cameras' spread"
        else:
            distance = f"{_rounded(position * self.spread_m)} m"
        which = "The typical camera" + " of the largest part" * (len(self.parts) > 1)
        rest = f", and the photos fix its focal length to {_rounded(focal)}%" if focal else ""
        return [f"{which} is uncertain by {_rounded(rotation)} degrees and {distance}{rest}."]

    def figure_lines(self) -> list[str]:
        lines = []
        if not math.isnan(self.psnr_db):
            lines.append(
                f"Rendered from their neighbours, the photos have a PSNR of {self.psnr_db:.2f} +/- "
                f"{self.psnr_uncertainty_db:.2f} dB. The cameras' median error is {self.error_px:.3f} px."
            )
        if (other := self.against) is not None:
            figures = (
                f", which have {other.psnr_db:.2f} dB and {other.error_px:.3f} px. The difference is "
                f"{other.gain_db:+.2f} +/- {other.gain_uncertainty_db:.2f} dB"
            )
            relation = _RELATIONS[other.verdict]
            lines.append(f"They are {relation} the other cameras{figures * (other.verdict != UNKNOWN)}.")
        return lines

    def summary(self) -> str:
        verdict, *findings = self.verdict_lines()
        return "\n".join([*self.notes, verdict, *self.figure_lines(), *findings])

    def as_json(self) -> dict[str, Any]:
        document = {
            "version": JSON_VERSION,
            "verdict": self.verdict,
            "psnr_db": self.psnr_db,
            "psnr_uncertainty_db": self.psnr_uncertainty_db,
            "error_px": self.error_px,
            "findings": list(self.findings),
            "to_drop": list(self.to_drop),
            "photos": {name: photo._asdict() for name, photo in self.photos.items()},
            "cameras": {str(number): camera._asdict() for number, camera in self.cameras.items()},
            "parts": self.parts,
            "weak_links": self.weak_links,
            "faults": self.faults,
            "spread_m": self.spread_m,
        }
        return _plain(document | ({"against": self.against._asdict()} if self.against else {}))


def _rounded(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
