"""The page of `check` or `refine`, with what the user's folder holds beyond the model."""

from pathlib import Path

from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.api.world import choose_world
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.formats.posed_photos import PosedPhotos
from mvref.photogrammetry.formats.positions import gps_position
from mvref.photogrammetry.refine.result import CameraResult
from mvref.photogrammetry.report.page import write_report
from mvref.threads import Threads


def report_on(
    path: Path, given: PosedPhotos, photos: ImageSet, result: CheckResult | CameraResult, threads: int
) -> None:
    model, title = (
        (result.model, "refinement") if isinstance(result, CameraResult) else (given.model, "check")
    )
    has_gps = any(gps_position(photos.exif(name)) is not None for name in photos.sources)
    world = choose_world("auto", model, photos) if has_gps else None
    others = {name: given.folder / name for name in given.without_camera} if given.folder else {}
    photos = ImageSet({**others, **photos.sources}, photos.upright)
    write_report(path, f"Camera {title}", photos, result, given.model, world=world, threads=Threads(threads))
