"""COLMAP's mappers: from a database of verified matches to models."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from mvref.colmap_api import COLMAP_4, ceres_options, pycolmap
from mvref.io.colmap.model import posed_images
from mvref.matching.two_view import pixel_size
from mvref.photogrammetry.sfm import rigs
from mvref.photogrammetry.sfm.adjustment import adjust_model
from mvref.photogrammetry.sfm.database import scratch_beside, set_cameras
from mvref.photogrammetry.sfm.guesses import Cameras, grouped
from mvref.photogrammetry.sfm.options import MappingSettings, ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph

REVISION = 1  # raise it when the models change, so that stored ones are made again
_FEWEST_POINTS = 20  # of a model that is worth keeping


@dataclass(frozen=True)
class Plan:
    """What one run of a mapper starts from."""

    database: Path
    graph: ViewGraph  # its verified matches
    cameras: Cameras  # in place of the database's
    mapper: str = "quick"  # or patient, for photos that barely overlap; or global
    held: frozenset[str] = frozenset()  # the terms of all cameras that stay as they are, such as "focal"
    # Photos with a separate focal length. It stays, or it could drift while a young model shows one wall.
    zoomed: frozenset[str] = frozenset()
    rig: rigs.Rig | None = None
    tracked: frozenset[str] = frozenset()  # the photos whose matches were added to

    @property
    def key(self) -> object:
        """What decides the models."""
        cameras = grouped(self.cameras, {name: camera.camera_id for name, camera in self.cameras.items()})
        values = {name: (c.camera_id, c.model, *c.params) for name, c in cameras.items()}
        return values, self.mapper, self.held, self.zoomed, bool(self.rig), self.tracked


def map_plan(plan: Plan, graph: ViewGraph, options: ReconstructOptions) -> list[pycolmap.Reconstruction]:
    """The models, the largest first. `graph` has those of the database's matches that are used."""
    if not graph.matches:
        return []
    with scratch_beside(plan.database) as scratch:
        copy = shutil.copyfile(plan.database, scratch / "database.db")
        graph.write(copy)
        set_cameras(copy, plan.cameras)
        if plan.rig:
            rigs.write(copy, plan.rig)
        if plan.mapper == "global" and "focal" not in plan.held:
            pycolmap.calibrate_view_graph(
                copy, pycolmap.ViewGraphCalibrationOptions(random_seed=options.seed)
            )
        models = [model for model in run_mapper(copy, _options(plan, options)) if _has_depth(model, graph)]
    for model in models:
        _converge(model, plan, options)
    return models


def incremental_options(seed: int = 0, threads: int = -1) -> pycolmap.IncrementalPipelineOptions:
    """COLMAP's defaults, which are the paper's protocol. No photo is read, so points have no colour."""
    return pycolmap.IncrementalPipelineOptions(random_seed=seed, num_threads=threads, extract_colors=False)


def quick_options(
    seed: int, threads: int, cameras: Cameras, settings: MappingSettings = MappingSettings()
) -> pycolmap.IncrementalPipelineOptions:
    """Fewer and shorter adjustments, with thresholds that suit the size of the photos."""
    options = incremental_options(seed, threads)
    options.min_model_size, options.max_focal_length_ratio = 3, 1000  # a telescope is a camera too
    options.ba_global_frames_ratio = options.ba_global_points_ratio = settings.growth
    options.ba_local_max_refinements, options.ba_global_max_refinements = 1, 2
    options.ba_local_max_num_iterations, options.ba_global_max_num_iterations = 10, 25
    options.ba_local_function_tolerance, options.ba_global_function_tolerance = 1e-3, 1e-4
    pixel = pixel_size(*((camera.width, camera.height) for camera in cameras.values()))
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
    is_incremental = isinstance(options, pycolmap.IncrementalPipelineOptions)
    mapping = pycolmap.incremental_mapping if is_incremental else pycolmap.global_mapping
    with scratch_beside(database) as scratch:
        models = mapping(database, scratch, scratch, options)  # type: ignore[arg-type]
    return sorted(models.values(), key=lambda model: (-model.num_reg_images(), -model.num_points3D()))


def _converge(model: pycolmap.Reconstruction, plan: Plan, given: ReconstructOptions) -> None:
    """One robust adjustment. The mapper's short ones leave a drift that would pass for zooms."""
    options = pycolmap.BundleAdjustmentOptions(print_summary=False)
    options.refine_focal_length, options.refine_extra_params = (
        t not in plan.held for t in ("focal", "radial")
    )
    ceres, pixel = ceres_options(options), pixel_size(*((c.width, c.height) for c in plan.cameras.values()))
    ceres.loss_function_type, ceres.loss_function_scale = pycolmap.LossFunctionType.CAUCHY, pixel
    ceres.solver_options.function_tolerance, ceres.solver_options.num_threads = 1e-4, given.workers
    adjust_model(model, options, {plan.cameras[name].camera_id for name in plan.zoomed})
    pycolmap.ObservationManager(model).filter_all_points3D(given.tuning.mapping.max_error * pixel, 0)


def _has_depth(model: pycolmap.Reconstruction, graph: ViewGraph) -> bool:
    """Whether a model is more than the few points that wrong matches give to photos without parallax."""
    names = posed_images(model).keys()
    largest_pair = max((count for pair, count in graph.counts.items() if names >= set(pair)), default=0)
    return model.num_points3D() >= max(_FEWEST_POINTS, largest_pair / 5)


def _options(
    plan: Plan, given: ReconstructOptions
) -> "pycolmap.IncrementalPipelineOptions | pycolmap.GlobalPipelineOptions":
    focal, radial = (term not in plan.held for term in ("focal", "radial"))
    if plan.mapper == "global":
        settings = pycolmap.GlobalPipelineOptions(random_seed=given.seed, num_threads=given.workers)
        settings.mapper.ba_num_iterations = 2
        adjustment = settings.mapper.bundle_adjustment
        adjustment.refine_focal_length, adjustment.refine_extra_params = focal, radial
        adjustment.ceres.solver_options.max_num_iterations = 30
        return settings
    options = quick_options(given.seed, given.workers, plan.cameras, given.tuning.mapping)
    options.constant_cameras = {plan.cameras[name].camera_id for name in plan.zoomed}
    options.ba_refine_focal_length = options.mapper.abs_pose_refine_focal_length = focal
    options.ba_refine_extra_params = options.mapper.abs_pose_refine_extra_params = radial
    options.triangulation.ignore_two_view_tracks = plan.mapper == "quick" and len(plan.cameras) > 3
    if COLMAP_4:  # it takes seconds for each photo that it is tried on
        options.structure_less_registration_fallback = plan.mapper == "patient"
    if plan.mapper == "patient":
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.1
        options.mapper.abs_pose_min_num_inliers = 15
        options.mapper.init_min_tri_angle = 4.0
    return options
