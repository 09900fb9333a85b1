"""Statistics of COLMAP models."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.evaluation.datasets.cameras import KnownCamera

Metrics = dict[str, float | None]


def registered(model: Any) -> dict[str, Any]:
    return {model.images[i].name: model.images[i] for i in sorted(model.reg_image_ids())}


def point_cloud(model: Any) -> np.ndarray:
    return np.array([point.xyz for _, point in sorted(model.points3D.items())]).reshape(-1, 3)


def statistics(model: Any) -> Metrics:
    """Those of COLMAP's model analyser."""
    model.update_point_3d_errors()
    points = model.num_points3D()
    return {
        "images": model.num_reg_images(),
        "points": points,
        "observations": model.compute_num_observations(),
        "observations_per_image": round(model.compute_mean_observations_per_reg_image()),
        "track_length": model.compute_mean_track_length() if points else None,
        "reprojection_px": model.compute_mean_reprojection_error() if points else None,
    }


def restricted(model: Any, names: Collection[str]) -> Any:
    """A copy without the other images, and without the points that fewer than two images then see."""
    model = deepcopy(model)
    for frame in [image.frame_id for name, image in registered(model).items() if name not in names]:
        model.deregister_frame(frame)
    return model


def centre_alignment(model: Any, centres: Mapping[str, np.ndarray]) -> Any:
    """The similarity that takes the model's cameras nearest to `centres`; None if too few are shared."""
    shared = [
        (image.projection_center(), centres[n]) for n, image in registered(model).items() if n in centres
    ]
    return pycolmap.estimate_sim3d(*np.swapaxes(shared, 0, 1)) if len(shared) >= 3 else None


def camera_errors(model: Any, reference: Mapping[str, KnownCamera], threads: int) -> Metrics:
    """Mean errors of the poses, after bundle adjustment with the true intrinsics and a similarity fit."""
    model = restricted(model, reference)
    images = registered(model)
    if len(images) < 3:
        return {"position_mm": None, "rotation_deg": None}
    for name, image in images.items():
        camera, truth = model.cameras[image.camera_id], reference[name].colmap_camera()
        camera.model, camera.params = truth.model, truth.params
    options = pycolmap.BundleAdjustmentOptions(
        refine_focal_length=False, refine_extra_params=False, print_summary=False
    )
    options.ceres.solver_options.num_threads = threads
    config = pycolmap.BundleAdjustmentConfig()
    for image in images.values():
        config.add_image(image.image_id)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    # Not pycolmap.bundle_adjustment, which turns COLMAP's logging back on.
    pycolmap.create_default_bundle_adjuster(options, config, model).solve()
    if alignment := centre_alignment(model, {name: known.centre for name, known in reference.items()}):
        model.transform(alignment)
    poses = [(image, reference[name]) for name, image in registered(model).items()]
    distances = [np.linalg.norm(image.projection_center() - known.centre) for image, known in poses]
    angles = [
        image.cam_from_world().rotation.angle_to(known.colmap_pose().rotation) for image, known in poses
    ]
    return {
        "position_mm": 1000 * float(np.mean(distances)),
        "rotation_deg": float(np.degrees(np.mean(angles))),
    }
