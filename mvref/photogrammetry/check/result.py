"""What the judge says of a model, in words and as JSON."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from mvref.io.scene import name_some
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.verdict import (
    BAD,
    BETTER,
    DOUBTFUL,
    GOOD,
    SAME,
    UNKNOWN,
    WORSE,
    assess,
    compare,
)

JSON_VERSION = 1
_ORDER = GOOD, DOUBTFUL, BAD, UNKNOWN
_RELATIONS = {
    BETTER: "better than",
    SAME: "not clearly better or worse than",
    WORSE: "worse than",
    UNKNOWN: "not comparable with",
}


class PhotoCheck(NamedTuple):
    verdict: str  # good, doubtful, bad or unknown
    error_px: float  # NaN if unknown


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
    to_drop: tuple[str, ...]  # the bad photos, if the others are much better
    findings: tuple[str, ...]  # sentences, each with a cause and a remedy
    against: Against | None = None
    notes: tuple[str, ...] = ()  # sentences on how the input was read
    _fits: tuple[Fit, ...] = field(default=(), repr=False, compare=False)  # the model's, and the other's
    _faults: frozenset[str] = field(default=frozenset(), repr=False)
    # The photos' masks with the fixed parts added, if there are any.
    _masks: Masks | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, judge: Judge, fit: Fit, other: Fit | None = None) -> Self:
        assessment, names = assess(judge, fit), np.array(fit.evidence.names)
        findings, against = [finding.text for finding in assessment.findings], None
        if other is not None:
            comparison = compare(fit, other)
            against = Against(comparison.verdict, other.psnr.value, other.error, *comparison.gain)
            if comparison.dispute:
                findings.append(f"The cameras that fit better on the whole seem to {comparison.dispute}.")
        if judge.fixed_parts:
            share = np.mean([part.mean() for part in judge.fixed_parts.values()])
            findings.append(
                f"{share:.0%} of the picture stays fixed while the scene moves, as a backdrop, a bonnet or a "
                "date stamp does. That part was ignored; other programs need a mask for it."
            )
        checks = map(PhotoCheck, assessment.photo_verdicts.tolist(), fit.photo_errors.tolist())
        return cls(
            assessment.verdict,
            *fit.psnr,
            fit.error,
            dict(zip(fit.evidence.names, checks, strict=True)),
            tuple(names[assessment.to_drop].tolist()),
            tuple(findings),
            against,
            _fits=(fit,) if other is None else (fit, other),
            _faults=frozenset(finding.fault for finding in assessment.findings),
            _masks=judge.photos.masks if judge.fixed_parts else None,
        )

    def verdict_lines(self) -> list[str]:
        """The verdict, with what stands in the way of a good one."""
        counts = [(sum(photo.verdict == own for photo in self.photos.values()), own) for own in _ORDER]
        photos = ", ".join(f"{count:,} {own}" for count, own in counts if count)
        lines = [f"Verdict: {self.verdict} (photos: {photos}).", *self.findings]
        doubtful = [name for name, photo in self.photos.items() if photo.verdict == DOUBTFUL]
        if self.verdict == GOOD and doubtful:
            lines.append(f"These photos fit less well than the others: {name_some(doubtful)}.")
        return lines

    def figure_lines(self) -> list[str]:
        lines = []
        if not math.isnan(self.psnr_db):
            lines.append(
                f"Rendered from their neighbours, the photos have a PSNR of {self.psnr_db:.2f} +/- "
                f"{self.psnr_uncertainty_db:.2f} dB. The cameras miss by a median of {self.error_px:.3f} px."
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
        }
        return _plain(document | ({"against": self.against._asdict()} if self.against else {}))


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, float):
        return round(value, 4) if math.isfinite(value) else None
    return value
