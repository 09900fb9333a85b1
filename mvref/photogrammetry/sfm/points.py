"""Models that fit their database: its keypoints, triangulated from given cameras, and coloured."""

import shutil
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import posed_images
from mvref.io.images.image_set import COLOUR_EDGE, ImageSet
from mvref.io.outputs.atomic import atomic_output
from mvref.photogrammetry.sfm import guesses, rigs
from mvref.photogrammetry.sfm.database import image_ids, read_cameras, scratch_beside, set_cameras
from mvref.photogrammetry.sfm.mapping import quick_options
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.threads import Threads

_FEW_OBSERVATIONS = 100  # in a photo; with fewer, points that only two photos see are wanted too


def triangulate_models(
    models: Sequence[pycolmap.Reconstruction], database: Path, photos: ImageSet, given: ReconstructOptions
) -> list[pycolmap.Reconstruction]:
    """The models' cameras, with new points from all verified matches. A photo stays in the first that has it.

    COLMAP can go on from a model only if the database has the same cameras, so it is given them.
    """
    stored = read_cameras(database)
    cameras, poses = dict(stored), {}
    keys: dict[str, Hashable] = {name: (None, camera.camera_id) for name, camera in stored.items()}
    for number, model in reversed(list(enumerate(models))):
        for name, image in posed_images(model).items():
            cameras[name], keys[name] = model.cameras[image.camera_id], (number, image.camera_id)
            poses[name] = number, image.cam_from_world()
    if is_rig := given.camera == "rig":  # its photos share a camera by folder, whether placed or not
        cameras, keys = guesses.as_fitted(stored, models), {name: c.camera_id for name, c in stored.items()}
    cameras, ids = guesses.grouped(cameras, keys), image_ids(database)

    complete = []
    with scratch_beside(database) as scratch:
        copy = shutil.copyfile(database, scratch / database.name)
        set_cameras(copy, cameras)
        for number, model in enumerate(models):
            names = sorted(name for name, (home, _) in poses.items() if home == number)
            if len(names) < 2:
                continue
            posed = guesses.posed_model(cameras, {name: (ids[name], poses[name][1]) for name in names})
            options = quick_options(given.seed, given.workers, cameras)
            options.image_names = names
            options.ba_global_max_refinements, options.ba_global_max_num_iterations = 1, 3
            for in_three_views in (True, False):
                options.triangulation.ignore_two_view_tracks = in_three_views
                model = pycolmap.triangulate_points(posed, copy, scratch, scratch, options=options)
                if min(image.num_points3D for image in posed_images(model).values()) >= _FEW_OBSERVATIONS:
                    break
            _colour(model, photos, given.workers)
            complete.append(model)
        if is_rig and complete:
            rigs.write(copy, rigs.calibrate(complete[:1]), complete[0])
        if is_rig or any(
            (cameras[name].camera_id, cameras[name].model) != (old.camera_id, old.model)
            for name, old in stored.items()
        ):
            with atomic_output(database) as draft:
                copy.replace(draft)
    return complete


def _colour(model: pycolmap.Reconstruction, photos: ImageSet, threads: int) -> None:
    """Give each point the mean colour of its keypoints. COLMAP's own reader knows fewer formats."""

    def sample(image: pycolmap.Image) -> tuple[np.ndarray, np.ndarray]:
        seen, pixels = image.get_observation_points2D(), photos.read(image.name, True, COLOUR_EDGE)
        corners = np.array([point.xy for point in seen]).reshape(-1, 2)
        size = np.array(pixels.shape[1::-1])
        x, y = (corners * size / photos.size(image.name)).astype(int).clip(0, size - 1).T
        return np.array([point.point3D_id for point in seen], int), pixels[y, x]

    samples = Threads(threads).map(sample, list(posed_images(model).values()))
    ids, colours = map(np.concatenate, zip(*samples, strict=True))
    sums = np.column_stack([np.bincount(ids, channel) for channel in colours.T])
    means = np.rint(sums / np.bincount(ids).clip(1)[:, None]).astype(np.uint8)
    for point_id, point in model.points3D.items():
        point.color = means[point_id]
