"""Statistics of COLMAP models."""

from collections.abc import Collection, Mapping
from copy import deepcopy

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.pose_errors import AUC_THRESHOLDS, MIN_CAMERAS, pose_errors

Metrics = dict[str, float | None]


def registered(model: pycolmap.Reconstruction) -> dict[str, pycolmap.Image]:
    return {model.images[i].name: model.images[i] for i in sorted(model.reg_image_ids())}


def point_cloud(model: pycolmap.Reconstruction) -> np.ndarray:
    return np.array([point.xyz for _, point in sorted(model.points3D.items())]).reshape(-1, 3)


def statistics(model: pycolmap.Reconstruction) -> Metrics:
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


def restricted(model: pycolmap.Reconstruction, names: Collection[str]) -> pycolmap.Reconstruction:
    """A copy without the other images, and without the points that fewer than two images then see."""
    model = deepcopy(model)
    for frame in [image.frame_id for name, image in registered(model).items() if name not in names]:
        model.deregister_frame(frame)
    return model


def centre_alignment(
    model: pycolmap.Reconstruction, centres: Mapping[str, np.ndarray]
) -> pycolmap.Sim3d | None:
    """The similarity that takes the model's cameras nearest to `centres`; None if too few are shared."""
    shared = [
        (image.projection_center(), centres[n]) for n, image in registered(model).items() if n in centres
    ]
    return pycolmap.estimate_sim3d(*np.swapaxes(shared, 0, 1)) if len(shared) >= 3 else None


def camera_errors(model: pycolmap.Reconstruction, truth: Mapping[str, PosedCamera]) -> Metrics:
    """Of the model as it stands. `position_mm` takes the ground truth to be in metres."""
    found = {name: PosedCamera.from_colmap(image) for name, image in registered(model).items()}
    if len(found.keys() & truth.keys()) < MIN_CAMERAS:
        means = dict.fromkeys(("position_mm", "position_ppm", "rotation_deg", "focal_percent"))
        return means | {f"auc_{degrees}deg": None for degrees in AUC_THRESHOLDS}
    errors = pose_errors(found, truth)
    return {
        "position_mm": 1000 * errors.position,
        "position_ppm": errors.position_ppm,
        "rotation_deg": errors.rotation_deg,
        "focal_percent": errors.focal_percent,
        **{f"auc_{degrees}deg": area for degrees, area in errors.auc.items()},
    }
