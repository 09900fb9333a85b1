"""COLMAP's bundle adjustment, and what it makes of known cameras: the baseline for refined ones."""

import copy
import tempfile
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path

import numpy as np

from mvref.colmap_api import ceres_options, pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import posed_images

# How far a point may be from its keypoints, round by round: in pixels, and in degrees. Rough cameras need
# loose limits at first. The last are COLMAP's defaults.
_LIMITS = ((32.0, 4.0), (12.0, 2.0), (4.0, 2.0), (4.0, 2.0))


def adjust_model(
    model: pycolmap.Reconstruction, options: pycolmap.BundleAdjustmentOptions, constant: Iterable[int] = ()
) -> None:
    """As `pycolmap.bundle_adjustment`, which would switch COLMAP's log back on for the whole process."""
    config = pycolmap.BundleAdjustmentConfig()
    for image_id in model.reg_image_ids():
        config.add_image(image_id)
    for camera_id in constant:
        config.set_constant_cam_intrinsics(camera_id)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    pycolmap.create_default_bundle_adjuster(options, config, model).solve()


def match_exhaustively(database: Path, folder: Path, names: list[str], threads: int, seed: int = 0) -> None:
    """COLMAP's SIFT, matching and verification, all with their defaults."""
    extraction = pycolmap.FeatureExtractionOptions(num_threads=threads)
    pycolmap.extract_features(database, folder, image_names=names, extraction_options=extraction)
    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = seed
    matching = pycolmap.FeatureMatchingOptions(num_threads=threads)
    pycolmap.match_exhaustive(database, matching_options=matching, verification_options=verification)


def adjust_with_colmap(
    given: pycolmap.Reconstruction, database: Path, calibrate: bool, threads: int, seed: int = 0
) -> pycolmap.Reconstruction:
    """Triangulate the matches and adjust, alternately. `calibrate` frees focal lengths and distortion."""
    model = copy.deepcopy(given)
    model.delete_all_points2D_and_points3D()
    adjustment = pycolmap.BundleAdjustmentOptions(print_summary=False, refine_sensor_from_rig=False)
    adjustment.refine_focal_length = adjustment.refine_extra_params = calibrate
    ceres_options(adjustment).loss_function_type = pycolmap.LossFunctionType.CAUCHY
    ceres_options(adjustment).solver_options.num_threads = threads
    pycolmap.set_random_seed(seed)
    with tempfile.TemporaryDirectory(prefix="mvref-") as scratch:
        _copy_for_model(database, copied := Path(scratch, "database.db"), model)
        options = pycolmap.IncrementalPipelineOptions(num_threads=threads, random_seed=seed)
        options.extract_colors, limits = False, options.triangulation
        for pixels, degrees in _LIMITS:
            options.mapper.filter_max_reproj_error = pixels
            limits.complete_max_reproj_error = limits.merge_max_reproj_error = pixels
            limits.continue_max_angle_error = limits.create_max_angle_error = degrees
            model = pycolmap.triangulate_points(model, copied, scratch, scratch, options=options)
            if not model.num_points3D():
                raise InputError("COLMAP can triangulate no point from these cameras")
            adjust_model(model, adjustment)
    return model


def write_images(database: pycolmap.Database, model: pycolmap.Reconstruction) -> None:
    """Give an empty database a model's cameras, rigs, frames and ids, as COLMAP's triangulator needs."""
    for number, camera in model.cameras.items():
        database.write_camera(Camera.from_colmap(camera).to_colmap(number), use_camera_id=True)
    for rig in model.rigs.values():
        database.write_rig(rig, use_rig_id=True)
    for frame in model.frames.values():
        database.write_frame(frame, use_frame_id=True)
    for name, image in posed_images(model).items():
        entry = pycolmap.Image(name=name, camera_id=image.camera_id, image_id=image.image_id)
        database.write_image(entry, use_image_id=True)


def _copy_for_model(source: Path, target: Path, model: pycolmap.Reconstruction) -> None:
    """A database with the model's images, and with the keypoints and verified matches of `source`."""
    with pycolmap.Database.open(source) as matched, pycolmap.Database.open(target) as database:
        stored = {image.name: image for image in matched.read_all_images()}
        images = posed_images(model)
        with pycolmap.DatabaseTransaction(database):
            write_images(database, model)
            for name, image in images.items():
                if name in stored:
                    photo, camera = (
                        matched.read_camera(stored[name].camera_id),
                        model.cameras[image.camera_id],
                    )
                    scale = np.array([camera.width / photo.width, camera.height / photo.height], np.float32)
                    points = matched.read_keypoints(stored[name].image_id)[:, :2]
                    database.write_keypoints(image.image_id, scale * points)
            for a, b in combinations(filter(images.__contains__, stored), 2):
                geometry = matched.read_two_view_geometry(stored[a].image_id, stored[b].image_id)
                if len(geometry.inlier_matches):
                    database.write_two_view_geometry(images[a].image_id, images[b].image_id, geometry)
