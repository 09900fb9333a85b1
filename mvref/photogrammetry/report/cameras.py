"""Self-contained pages on which cameras can be judged with no ground truth at hand."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import BAD, DOUBTFUL
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.report.model_view import model_view
from mvref.photogrammetry.report.renderings import renderings
from mvref.report import html
from mvref.report.html import Html, tag

STYLE = """
.verdict { display: flex; flex-wrap: wrap; gap: .5rem 3rem; padding: .8rem 1.2rem; border-radius: 6px;
           background: #f1f3f6; border-left: 8px solid #8b94a3; overflow-wrap: anywhere }
.verdict p { margin: 0; color: #566070 } .verdict strong { display: block; font-size: 1.5rem; color: #1c2430 }
.verdict.good { border-color: #23965a } .verdict.doubtful { border-color: #e69b1a }
.verdict.bad { border-color: #d13b3b }
.photos :is(td, th):is(:nth-child(2), :last-child) { text-align: left }
.bar { height: 6px; margin: 2px 0; background: #2f6fb3 } .bar.before { background: #aab2be }
.renderings .pair { display: grid; grid-template-columns: 3fr 1fr; gap: 1rem; align-items: start }
.renderings img { display: block; width: 100% } .renderings input { width: 100%; margin: .4rem 0 0 }
.wipe { position: relative; --at: 50% }
.wipe img + img { position: absolute; top: 0; clip-path: inset(0 0 0 var(--at)) }
.wipe::after { content: ""; position: absolute; inset: 0 auto 0 var(--at); border-left: 1px solid #fff }
.wipe span { position: absolute; top: .5rem; padding: 0 .5rem; background: #000a; color: #fff; left: .5rem }
.wipe span + span { left: auto; right: .5rem }
"""
_BEFORE_AND_AFTER, _OTHER_AND_OWN = ("Before", "After"), ("Other cameras", "These cameras")


def write_report(path: Path, photos: ImageSet, given: pycolmap.Reconstruction, result: CameraResult) -> None:
    body = refinement_sections(photos, given, result, result.summary().splitlines())
    html.write_page(path, html.page("Camera refinement", *body, style=STYLE))


def write_check_report(
    path: Path,
    photos: ImageSet,
    result: CheckResult,
    model: pycolmap.Reconstruction,
    other: pycolmap.Reconstruction | None = None,
) -> None:
    """The other cameras are not drawn, since they need not be in the same world."""
    body = [
        *_opening(photos, result, result.summary().splitlines(), _OTHER_AND_OWN),
        *_model_section(result, model, None, ()),
        *_photo_section(result, _OTHER_AND_OWN, {}),
    ]
    html.write_page(path, html.page("Camera check", *body, style=STYLE))


def refinement_sections(
    photos: ImageSet, given: pycolmap.Reconstruction, result: CameraResult, summary: Sequence[str]
) -> list[Html]:
    """For a page that has `STYLE`."""
    columns = {
        "Observations": {name: f"{change.observations:,}" for name, change in result._photos.items()},
        "Rotated by": {name: f"{change.rotation:.3f}°" for name, change in result._photos.items()},
        "Moved by": {name: f"{change.distance:.3g}" for name, change in result._photos.items()},
        "Not refined because": result.kept,
    }
    before, kept = (given, result.kept) if result.improved else (None, ())
    return [
        *_opening(photos, result.check, summary, _BEFORE_AND_AFTER),
        *_model_section(result.check, result.model, before, kept),
        *_photo_section(result.check, _BEFORE_AND_AFTER, columns),
    ]


def _opening(
    photos: ImageSet, check: CheckResult, summary: Sequence[str], labels: tuple[str, str]
) -> list[Html]:
    psnr = "none" if math.isnan(check.psnr_db) else f"{check.psnr_db:.2f} dB"
    title = "PSNR"
    if check.against is not None and not math.isnan(check.psnr_db):
        title, psnr = (
            f"PSNR, {labels[0].lower()} → {labels[1].lower()}",
            f"{check.against.psnr_db:.2f} → {psnr}",
        )
    facts = {"Verdict": check.verdict, title: psnr, "Photos to drop": ", ".join(check.to_drop) or "none"}
    banner = (tag("p", name, tag("strong", value)) for name, value in facts.items())
    return [
        tag("div", *banner, class_=f"verdict {check.verdict}"),
        *(tag("p", line) for line in summary),
        *renderings(photos, check._fits, labels),
    ]


def _model_section(
    check: CheckResult,
    model: pycolmap.Reconstruction,
    before: pycolmap.Reconstruction | None,
    kept: Collection[str],
) -> list[Html]:
    marked = {*kept, *(name for name, photo in check.photos.items() if photo.verdict in (DOUBTFUL, BAD))}
    legend = "Cameras are blue, or orange if they are doubtful, bad or not refined."
    legend += " The given ones are grey." * (before is not None)
    points = None
    if not model.num_points3D() and check._fits:
        fit = check._fits[0]
        points = (fit.tracks.points - fit.cameras.origin) * GivenModel(model).unit
        legend += " The model has no points, so those of the judge's tiles are shown."
    return [tag("h2", "Cameras and points"), tag("p", legend), model_view(model, before, marked, points)]


def _photo_section(
    check: CheckResult, labels: tuple[str, str], columns: dict[str, dict[str, str]]
) -> list[Html]:
    errors = [{name: photo.error_px for name, photo in check.photos.items()}]
    errors[:0] = [
        dict(zip(fit.evidence.names, fit.photo_errors.tolist(), strict=True)) for fit in check._fits[1:]
    ]
    finite = [error for own in errors for error in own.values() if math.isfinite(error)]
    longest = max(np.quantile(finite or [1.0], 0.95), 1e-9)

    def bar(error: float, kind: str) -> Html:
        length = 0 if math.isnan(error) else max(1, round(140 * min(error / longest, 1)))
        return tag("div", class_=f"bar {kind}", style=f"width: {length}px")

    rows = []
    for name in sorted(check.photos, key=lambda name: (-np.nan_to_num(errors[-1][name], nan=-1), name)):
        own = [each.get(name, math.nan) for each in errors]
        bars = tag("div", *map(bar, own, ("before", "after")[-len(own) :]))
        others = (column.get(name, "") for column in columns.values())
        rows.append([name, check.photos[name].verdict, *map(_pixels, own), bars, *others])
    note = (
        "The error is the median distance between where a photo shows its tiles and where the cameras put "
        "them. The tiles were found without the cameras. The largest errors come first."
    )
    header = ["Photo", "Verdict", *(labels if len(errors) > 1 else ["Error"]), "", *columns]
    return [
        tag("h2", "Error for each photo"),
        tag("p", note),
        tag("div", html.table(header, rows), class_="photos"),
    ]


def _pixels(error: float) -> str:
    return "none" if math.isnan(error) else f"{error:.3f} px"
