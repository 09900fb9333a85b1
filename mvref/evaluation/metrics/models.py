"""Statistics of COLMAP models."""

from collections.abc import Collection, Mapping
from copy import deepcopy

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.evaluation.metrics.curves import Metrics
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.pose_errors import AUC_THRESHOLDS, MIN_CAMERAS, pose_errors
from mvref.io.colmap.model import posed_cameras, posed_images

Model = pycolmap.Reconstruction


def point_cloud(model: Model) -> np.ndarray:
    return np.array([point.xyz for _, point in sorted(model.points3D.items())]).reshape(-1, 3)


def statistics(model: Model) -> Metrics:
    """The figures of COLMAP's model analyser."""
    model.update_point_3d_errors()
    points = model.num_points3D()
    return {
        "images": model.num_reg_images(),
        "points": points,
        "observations": model.compute_num_observations(),
        "observations_per_image": round(model.compute_mean_observations_per_reg_image()),
        "track_length": model.compute_mean_track_length() if points else np.nan,
        "reprojection_px": model.compute_mean_reprojection_error() if points else np.nan,
    }


def restricted(model: Model, names: Collection[str]) -> Model:
    """A copy without the other images, and without the points that fewer than two images then see."""
    model = deepcopy(model)
    for frame in [image.frame_id for name, image in posed_images(model).items() if name not in names]:
        model.deregister_frame(frame)
    return model


def camera_errors(model: Model, truth: Mapping[str, PosedCamera]) -> Metrics:
    """The errors of a model as it stands. `position_mm` takes the ground truth to be in metres."""
    keys = ["position_mm", "position_ppm", "rotation_deg", "focal_percent"]
    keys += [f"auc_{degrees}deg" for degrees in AUC_THRESHOLDS]
    if len((found := posed_cameras(model)).keys() & truth.keys()) < MIN_CAMERAS:
        return dict.fromkeys(keys)
    errors = pose_errors(found, truth)
    means = 1000 * errors.position, errors.position_ppm, errors.rotation_deg, errors.focal_percent
    return dict(zip(keys, [*means, *errors.auc.values()], strict=True))
