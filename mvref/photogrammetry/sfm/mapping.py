"""COLMAP's mappers: from a database of verified matches to models."""

import logging
import shutil
import sqlite3
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from mvref.colmap_api import COLMAP_4, pycolmap, require_colmap_4
from mvref.errors import InputError
from mvref.io.colmap.model import posed_images
from mvref.io.scene import name_some
from mvref.photogrammetry.sfm import lenses
from mvref.photogrammetry.sfm.database import read_cameras, scratch_beside, set_cameras
from mvref.photogrammetry.sfm.lenses import Cameras
from mvref.photogrammetry.sfm.options import MappingSettings
from mvref.photogrammetry.sfm.two_view import pixel_size
from mvref.photogrammetry.sfm.view_graph import Agreement, ViewGraph
from mvref.resolution import Size

REVISION = 1  # raise it when the models change, so that stored ones are made again
_FEWEST_POINTS = 20  # of a model that is worth keeping
_ZOOM_ROUNDS = 3

log = logging.getLogger(__name__)


def incremental_options(seed: int = 0, threads: int = -1) -> pycolmap.IncrementalPipelineOptions:
    """COLMAP's defaults, which are the paper's protocol. No photo is read, so points have no colour."""
    return pycolmap.IncrementalPipelineOptions(random_seed=seed, num_threads=threads, extract_colors=False)


def quick_options(
    seed: int, threads: int, pixel: float, settings: MappingSettings = MappingSettings()
) -> pycolmap.IncrementalPipelineOptions:
    """Fewer and shorter adjustments, with thresholds in units of `pixel`."""
    options = incremental_options(seed, threads)
    options.min_model_size = 3
    options.ba_global_frames_ratio = options.ba_global_points_ratio = settings.growth
    options.ba_local_max_refinements, options.ba_global_max_refinements = 1, 2
    options.ba_local_max_num_iterations, options.ba_global_max_num_iterations = 10, 25
    options.ba_local_function_tolerance, options.ba_global_function_tolerance = 1e-3, 1e-4
    pixel *= settings.max_error / options.mapper.filter_max_reproj_error
    options.mapper.init_max_error *= pixel
    options.mapper.abs_pose_max_error *= pixel
    options.mapper.filter_max_reproj_error *= pixel
    options.triangulation.merge_max_reproj_error *= pixel
    options.triangulation.complete_max_reproj_error *= pixel
    return options


def run_mapper(
    database: Path, options: "pycolmap.IncrementalPipelineOptions | pycolmap.GlobalPipelineOptions"
) -> list[pycolmap.Reconstruction]:
    """Every model that the mapper of these options finds, the largest first."""
    pycolmap.set_random_seed(options.random_seed)
    with scratch_beside(database) as scratch:
        if isinstance(options, pycolmap.IncrementalPipelineOptions):
            models = pycolmap.incremental_mapping(database, scratch, scratch, options)
        else:
            calibrated = shutil.copyfile(database, scratch / "calibrated.db")
            calibration = pycolmap.ViewGraphCalibrationOptions(random_seed=options.random_seed)
            pycolmap.calibrate_view_graph(calibrated, calibration)
            models = pycolmap.global_mapping(calibrated, scratch, scratch, options)
    return sorted(models.values(), key=lambda model: (-model.num_reg_images(), -model.num_points3D()))


@dataclass(frozen=True)
class _Attempt:
    models: list[pycolmap.Reconstruction]
    cameras: Cameras  # that it started from
    agreement: Agreement  # of the largest model, with all pairs

    @property
    def merit(self) -> tuple[int, int]:
        well_placed = len(self.agreement.placed) - len(self.agreement.misplaced())
        return well_placed, sum(self.agreement.explained.values())


def map_photos(
    database: Path,
    mapper: str = "auto",
    seed: int = 0,
    threads: int = -1,
    cameras: Cameras | None = None,
    guessed: Collection[str] = (),
    keep_lens_model: bool = False,
    settings: MappingSettings = MappingSettings(),
) -> list[pycolmap.Reconstruction]:
    """The models of a database, the largest first, from part of its matches. It is left as it is.

    `cameras` replace those that it has. The photos in `guessed` share theirs for want of EXIF, and get
    their own if they need to. Squeezed photos get two focal lengths, unless `keep_lens_model`.
    """
    if mapper == "global":
        require_colmap_4("--mapper global")
    whole, given = (
        ViewGraph.read(database).thinned(settings.matches_per_pair),
        cameras or read_cameras(database),
    )
    if not whole.matches:
        return []
    connected = len(whole.groups()[0])
    pixel = pixel_size(*((camera.width, camera.height) for camera in given.values()))

    with scratch_beside(database) as scratch:
        copy = shutil.copyfile(database, scratch / "database.db")
        with closing(sqlite3.connect(copy)) as sql, sql:
            sql.execute("DELETE FROM descriptors")

        whole.write(copy)

        def attempt(way: str, cameras: Cameras, held: Collection[str] = ()) -> _Attempt:
            set_cameras(copy, cameras)
            options = _options(way, seed, threads, pixel, connected, settings)
            if isinstance(options, pycolmap.IncrementalPipelineOptions):
                # While a young model shows one flat wall, a focal length can drift and never come back.
                options.constant_cameras = {cameras[name].camera_id for name in held}
            found = run_mapper(copy, options)
            models = [model for model in found if _has_depth(model, whole)]
            agreement = Agreement.of(models[0] if models else pycolmap.Reconstruction(), whole)
            done = _Attempt(models, cameras, agreement)
            log.debug("The %s mapper placed %d photos and explains %d matches", way, *done.merit)
            return done

        def incomplete(done: _Attempt) -> bool:
            return done.merit[0] < (1 - settings.missing_share) * connected

        first, *others = _ways(mapper, connected)

        def completed(start: _Attempt) -> _Attempt:
            """With other zooms set apart, and other mappers tried for the photos that are left out."""
            best, zooms = start, dict[str, float]()
            for _ in range(_ZOOM_ROUNDS):  # a small difference shows only once the large ones are gone
                found = lenses.other_zooms(best.models[0], guessed, zooms, threads) if best.models else {}
                if not found:
                    break
                apart = attempt(
                    first, lenses.with_focal_lengths(start.cameras, zooms | found), held=zooms | found
                )
                if apart.merit[0] < best.merit[0]:
                    break
                best, zooms = apart, zooms | found
            if zooms:
                log.info("These photos have a focal length of their own: %s", name_some(sorted(zooms)))

            for way in others:
                if incomplete(best):
                    best = max(best, attempt(way, best.cameras, held=zooms), key=lambda done: done.merit)
            # Another zoom may also be why photos were left out: those, or all.
            sharing = set(guessed) - zooms.keys()
            for names in (sharing - set(best.agreement.placed), sharing):
                if names and incomplete(best):
                    apart = attempt("patient", lenses.separated(best.cameras, names))
                    best = max(best, apart, key=lambda done: done.merit[0])
            return best

        def aspects_of(done: _Attempt) -> dict[Size, float]:
            return lenses.pixel_aspects(done.models[0], threads) if done.models else {}

        # Squeezed photos would pass for several zooms, but a small first model may not show them.
        best = attempt(first, given)
        aspects = aspects_of(best)
        if not aspects or keep_lens_model:
            before, best = best, completed(best)
            aspects = aspects or ({} if best is before else aspects_of(best))
        if aspects and not keep_lens_model:
            widened = completed(attempt(first, lenses.with_aspects(given, aspects)))
            if widened.models and (square := lenses.square_if_aspect_is_open(widened.models[0], given)):
                return max(attempt(first, square, held=square), best, key=lambda done: done.merit[0]).models
            log.warning("%s, so they get two focal lengths", _squeezed(aspects))
            if widened.merit[0] >= best.merit[0]:
                return widened.models
            return [lenses.with_free_aspects(best.models[0], aspects, threads), *best.models[1:]]
        if aspects and not lenses.square_if_aspect_is_open(best.models[0], given):
            raise InputError(
                f"{_squeezed(aspects)}, which needs two focal lengths; use --camera-model OPENCV"
            )
    return best.models


def _squeezed(aspects: dict[Size, float]) -> str:
    sizes = name_some([f"{width} x {height}" for width, height in aspects])
    return f"The photos of {sizes} were squeezed along one axis"


def _has_depth(model: pycolmap.Reconstruction, graph: ViewGraph) -> bool:
    """From photos without parallax, a mapper makes a few points out of wrong matches."""
    names = posed_images(model).keys()
    largest_pair = max((count for pair, count in graph.counts.items() if names >= set(pair)), default=0)
    return model.num_points3D() >= max(_FEWEST_POINTS, largest_pair / 5)


def _ways(mapper: str, photos: int) -> list[str]:
    """The mappers to try, until one places every photo."""
    if mapper == "global":
        return ["global", "quick", "patient"]
    return ["quick", "patient", "global"] if mapper == "auto" and COLMAP_4 else ["quick", "patient"]


def _options(
    way: str, seed: int, threads: int, pixel: float, photos: int, tuning: MappingSettings
) -> "pycolmap.IncrementalPipelineOptions | pycolmap.GlobalPipelineOptions":
    if way == "global":
        settings = pycolmap.GlobalPipelineOptions(random_seed=seed, num_threads=threads)
        settings.mapper.ba_num_iterations = 2
        settings.mapper.bundle_adjustment.ceres.solver_options.max_num_iterations = 30
        return settings
    options = quick_options(seed, threads, pixel, tuning)
    options.triangulation.ignore_two_view_tracks = way == "quick" and photos > 3
    if COLMAP_4:  # it takes seconds for each photo that it is tried on
        options.structure_less_registration_fallback = way == "patient"
    if way == "patient":  # for photos that barely overlap
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.1
        options.mapper.abs_pose_min_num_inliers = 15
        options.mapper.init_min_tri_angle = 4.0
    return options
