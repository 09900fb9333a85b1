"""The self-contained pages of `check`, `refine` and `reconstruct`, which show where a capture is weak."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.io.colmap.model import posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import point_arrays, read_points
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import POSITION_LIMIT, ROTATION_LIMIT_DEG
from mvref.photogrammetry.export.photos import upright_rotation
from mvref.photogrammetry.geometry.level import find_up
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.report import photos as per_photo
from mvref.photogrammetry.report.capture_map import Colouring, capture_map, coverage, with_cloud
from mvref.photogrammetry.report.renderings import renderings
from mvref.photogrammetry.report.survey import residual_sections
from mvref.report import html
from mvref.report.html import Html, tag
from mvref.threads import ONE_THREAD, Threads

_STYLE = """
.verdict { display: flex; flex-wrap: wrap; gap: .5rem 3rem; padding: .8rem 1.2rem; border-radius: 6px;
           background: #f1f3f6; border-left: 8px solid #8b94a3; overflow-wrap: anywhere }
.verdict p { margin: 0; color: #566070 } .verdict strong { display: block; font-size: 1.5rem; color: #1c2430 }
.verdict.good { border-color: #23965a } .verdict.doubtful { border-color: #e69b1a }
.verdict.bad { border-color: #d13b3b }
.capture-map { position: relative } .capture-map input { vertical-align: middle }
.capture-map canvas { display: block; width: 100%; height: min(38rem, 80vh); border-radius: 6px;
                     background: #12161d; cursor: grab; touch-action: none }
.capture-map p { display: flex; flex-wrap: wrap; justify-content: space-between; margin: .4rem 0 }
.legend i { display: inline-block; width: 8rem; height: .7rem }
.card { position: absolute; top: .5rem; right: .5rem; width: 240px; max-height: min(36rem, 75vh);
        padding: .5rem; overflow: auto; overflow-wrap: anywhere; background: #fff; font-size: .85rem }
.card h3 { margin: 0 } .card img { width: 100%; max-height: 240px; object-fit: contain }
.thumbnails { display: flex; flex-wrap: wrap; gap: 0 1rem }
.thumbnails figure { width: 160px; margin: .5rem 0; overflow-wrap: anywhere }
.renderings .pair { display: grid; grid-template-columns: 3fr 1fr; gap: 1rem; align-items: start }
.renderings img { display: block; width: 100% } .renderings input { width: 100%; margin: .4rem 0 0 }
.wipe { position: relative; --at: 50% }
.wipe img + img { position: absolute; top: 0; clip-path: inset(0 0 0 var(--at)) }
.wipe::after { content: ""; position: absolute; inset: 0 auto 0 var(--at); border-left: 1px solid #fff }
.wipe span { position: absolute; top: .5rem; padding: 0 .5rem; background: #000a; color: #fff; left: .5rem }
.wipe span + span { left: auto; right: .5rem }
"""
_SCALE = 100  # the ratio of a red camera's figure to a blue one's


def write_report(
    path: Path,
    title: str,
    photos: ImageSet,
    result: CheckResult | CameraResult,
    model: pycolmap.Reconstruction,
    *,
    summary: Sequence[str] | None = None,
    world: World | None = None,
    chapters: Sequence[Path] = (),
    threads: Threads = ONE_THREAD,
) -> None:
    """`model` is the one that was checked, or that was given to the refinement.

    `summary` replaces the result's lines, `world` has the residuals of control and GPS, and `chapters` are
    other pages of ours, which follow.
    """
    refined, check = (result, result.check) if isinstance(result, CameraResult) else (None, result)
    assert isinstance(check, CheckResult)
    labels = ("Before", "After") if refined else ("Other cameras", "These cameras")
    columns = per_photo.figure_columns(check, labels)
    if refined:
        changes = refined._photos.items()
        columns["Observations"] = {name: f"{change.observations:,}" for name, change in changes}
        columns["Rotated by"] = {name: f"{change.rotation:.3f}°" for name, change in changes}
        columns["Moved by"] = {name: f"{change.distance:.3g}" for name, change in changes}
        columns["Not refined because"] = refined.kept
    world = world or World()
    gps = {n: m for r in world.residuals if r.kind == "gps" for n, m in zip(r.names, r.lengths, strict=True)}
    columns["GPS residual"] = {name: f"{metres:.2f} m" for name, metres in gps.items()}

    before, model = (model if refined.improved else None, refined.model) if refined else (None, model)
    placed = list(posed_cameras(model))
    left_out = {name: check.photos[name].cause for name in (*check.to_drop, *check.unplaced)}
    pictures = per_photo.thumbnails(photos, [*placed, *left_out, *chain(*check.weak_links)], threads)
    body = [
        _banner(check, labels),
        *(tag("p", line) for line in (result.summary().splitlines() if summary is None else summary)),
        tag("h2", "The capture"),
        _map(photos, check, model, before, gps, per_photo.cards(placed, check, columns, pictures)),
        *per_photo.weak_link_sections(check.weak_links, pictures),
        *per_photo.left_out_sections(left_out, pictures),
        *residual_sections(world),
        *renderings(photos, check._fits, labels),
        *per_photo.table_section(placed, check, columns),
    ]
    style = _STYLE
    for page in filter(Path.is_file, chapters):
        text = page.read_text(encoding="utf-8")
        if parts := re.search(r"<style>(.*?)</style>.*?<body>(.*)</body>", text, re.DOTALL):
            style += parts[1]
            body.append(Html(parts[2]))
    html.write_page(path, html.page(title, *body, style=style))


def write_failure_report(
    path: Path, photos: ImageSet, lines: Sequence[str], causes: Mapping[str, str]
) -> None:
    """Why there is no model, with the photos by their causes."""
    sections = per_photo.left_out_sections(causes, per_photo.thumbnails(photos, list(causes), ONE_THREAD))
    html.write_page(path, html.page("Reconstruction", *(tag("p", x) for x in lines), *sections, style=_STYLE))


def show_cloud(report: Path, target: Path, model: pycolmap.Reconstruction, cloud: Path) -> None:
    """Write the report on `model` again, with the points of a PLY file in the same world."""
    html.write_page(target, with_cloud(report.read_text("utf-8"), posed_cameras(model), *read_points(cloud)))


def _banner(check: CheckResult, labels: tuple[str, str]) -> Html:
    title, psnr = "PSNR", "none" if math.isnan(check.psnr_db) else f"{check.psnr_db:.2f} dB"
    if check.against is not None and not math.isnan(check.psnr_db):
        title = f"PSNR, {labels[0].lower()} → {labels[1].lower()}"
        psnr = f"{check.against.psnr_db:.2f} → {psnr}"
    left_out = f"{len({*check.to_drop, *check.unplaced}):,} of {len(check.photos):,}"
    facts = {
        "Verdict": check.verdict,
        title: psnr,
        "Photos left out": left_out,
        "Rigid parts": len(check.parts),
    }
    figures = (tag("p", name, tag("strong", value)) for name, value in facts.items())
    return tag("div", *figures, class_=f"verdict {check.verdict}")


def _map(
    photos: ImageSet,
    check: CheckResult,
    model: pycolmap.Reconstruction,
    before: pycolmap.Reconstruction | None,
    gps: Mapping[str, float],
    cards: Sequence[Html],
) -> Html:
    cameras, (points, colours) = posed_cameras(model), point_arrays(model)
    tiles, point_of, image_of = _tiles(check, cameras)
    if not len(points):
        points, colours = tiles, np.zeros(tiles.shape)

    def colouring(title: str, figure: str, factor: float, limit: float) -> Colouring:
        values = [getattr(check.photos.get(name), figure, math.nan) for name in cameras]
        return Colouring(title, factor * np.array(values), factor * limit / _SCALE, factor * limit)

    colourings = [
        colouring("Position sigma, % of the spread", "position_sigma", 100, POSITION_LIMIT),
        colouring("Rotation sigma, degrees", "rotation_sigma_deg", 1, ROTATION_LIMIT_DEG),
        colouring("Error, px", "error_px", 1, 3),
    ]
    if gps:
        metres = np.array([gps.get(name, math.nan) for name in cameras])
        colourings.append(Colouring("GPS residual, m", metres, 0.1, 10))
    known = {name: camera for name, camera in cameras.items() if name in photos.sources}
    upright = [upright_rotation(photos.exif(name).orientation) @ c.rotation for name, c in known.items()]
    up = find_up(np.array(upright), points).direction
    seen = tiles, coverage(tiles, point_of, image_of)
    given = None if before is None else posed_cameras(before)
    return capture_map(cameras, up, (points, colours), seen, colourings, check.weak_links, cards, given)


def _tiles(
    check: CheckResult, cameras: Mapping[str, PosedCamera]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The judge's points in the world of `cameras`, and the point and the image of each observation."""
    if not check._fits or not len(check._fits[0].tracks):
        return np.empty((0, 3)), np.empty(0, int), np.empty(0, int)
    fit = check._fits[0]
    tracks = fit.tracks.select(np.isfinite(fit.tracks.points).all(axis=1)[fit.tracks.point_of])
    numbered = zip(fit.evidence.names, fit.numbers, strict=True)
    pairs = [
        (cameras[name], fit.cameras[number]) for name, number in numbered if number >= 0 and name in cameras
    ]
    spread, judged = np.linalg.norm(np.std([(a.centre, b.centre) for a, b in pairs], axis=0), axis=1) + 1e-30
    points = pairs[0][0].to_world(spread / judged * pairs[0][1].to_camera(tracks.points))
    return points, tracks.point_of, tracks.image_of
