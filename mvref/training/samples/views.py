"""Samples of several views with their cameras, for models that are trained through an adjustment.

A sample has P surface patches of its first view, found and warped as when cameras are refined, in V views:

    grey, colour       (P, V, S, S) from 0 to 255 and (P, V, S + 2, S + 2, 3) uint8, about each observation
    pixel_size         (P, V) of those crops, in pixels of the photo
    centre, by_sample, perspective      the warps of `stereo.twin.Views`, under the true cameras
    disturbance        (P, V, 2) to add to the centres, for cameras that are slightly wrong
    seen, near         (P, V) where a patch should show, and the views that suit finding its plane
    slopes, least      (P, 2) of its first plane; (P,) the other views that it needs
    points             (P, 3) in the world
    intrinsics, cam_from_world          (V, 3, 3) and (V, 3, 4)
"""

import logging
from collections.abc import Sequence

import cv2
import numpy as np

from mvref.errors import InputError
from mvref.geometry.depth import DepthView
from mvref.io.images.image_set import ImageSet
from mvref.io.megadepth.scenes import Frame
from mvref.photogrammetry.adjustment.bundle import CameraSet, rows_by_label
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.stereo.photometric import SIDE, Warps
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.surfaces import Patches, find_corners, nearest_views, sweep

CROP = 33
_COARSE_SHARE = 0.15  # of the samples, whose patches are cut at half the size
_DISTURBANCE = 0.1  # pixels, by which cameras are off in the last round
_TRIES = 20

log = logging.getLogger(__name__)


def draw_views(
    scenes: Sequence[list[list[Frame]]], slots: int, count: int, rng: np.random.Generator, serial: int
) -> dict[str, np.ndarray]:
    """The sample of the next usable group. Each scene is a list of groups, whose views overlap the first."""
    for attempt in range(_TRIES):
        number, scene = divmod(serial + attempt, len(scenes))
        try:
            frames = scenes[scene][number % len(scenes[scene])]
            return view_sample([frame.load() for frame in frames], slots, count, rng)
        except InputError as error:
            log.warning("Passing over a group of views: %s", cause := error)
    raise InputError(f"{_TRIES} groups of views in a row cannot be used; the last: {cause}")


def view_sample(
    views: Sequence[DepthView], slots: int, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A sample with room for `count` patches in `slots` views. Those that are left over are not `seen`."""
    images = ImageSet({str(number): view.image for number, view in enumerate(views)})
    cameras, others = CameraSet.of([view.camera for view in views]), np.arange(1, len(views))
    photos = Photos(list(images.sources), images, Masks(images), cameras, int(np.max(cameras.sizes)))
    level = int(rng.random() < _COARSE_SHARE)
    with np.errstate(all="ignore"):
        corners = rng.permutation(find_corners(photos[0], level, 4 * count))
        points = views[0].lift(corners)
        patches = Patches.at(corners[: 3 * count // 2], 0, level, cameras, photos)
        patches, slopes = sweep(patches, others, points[np.isfinite(points[:, 0])], cameras, photos)
        patches, slopes = patches.select(np.arange(min(len(patches), count))), slopes[:count]
        warps, image_of = patches.warps(others, cameras, photos)
        near = np.isin(np.arange(len(image_of)), nearest_views(warps))
    warps = Warps(*map(np.concatenate, zip(patches.own_warps(level), warps, strict=True)))
    image_of, near = (np.pad(column, (len(patches), 0)) for column in (image_of, near))

    steps = 2.0 ** warps.level[:, None]
    centres = warps.centre / steps
    grey, colour, inside = _crops(np.rint(centres).astype(int), warps.level, image_of, views, photos)

    def spread(values: np.ndarray, absent: object = 0) -> np.ndarray:
        dtype = np.float32 if values.dtype.kind == "f" else values.dtype
        full = np.full((count, slots, *values.shape[1:]), absent, dtype)
        full[warps.patch[inside], image_of[inside]] = values[inside]
        return full

    def padded(values: np.ndarray, length: int) -> np.ndarray:
        return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)).astype(np.float32)

    seen, origin = spread(inside), views[0].camera.centre  # single precision needs a near origin
    poses = np.array([np.c_[view.camera.rotation, view.camera.to_camera(origin)] for view in views])
    return {
        "grey": spread(grey),
        "colour": spread(colour),
        "pixel_size": spread(steps[:, 0], 1),
        "centre": spread(centres - np.rint(centres)),
        "by_sample": spread(warps.by_sample / steps[:, None], np.eye(2, 3)),
        "perspective": spread(warps.perspective),
        "disturbance": spread(rng.normal(0, _DISTURBANCE, (slots, 2))[image_of] / steps),
        "seen": seen & seen[:, :1],
        "near": spread(near),
        "slopes": padded(slopes, count),
        "least": np.full(count, min(2, len(others))),
        "points": padded(patches.points_at(np.zeros(len(patches))) @ views[0].camera.rotation, count),
        "intrinsics": padded(np.array([view.intrinsics for view in views]), slots),
        "cam_from_world": padded(poses, slots),
    }


def _crops(
    centres: np.ndarray, levels: np.ndarray, image_of: np.ndarray, views: Sequence[DepthView], photos: Photos
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grey and colour about whole pixels, and whether a patch fits into the photo there."""
    grey = np.empty((len(centres), CROP, CROP), np.float32)
    colour, inside = np.empty((len(centres), CROP + 2, CROP + 2, 3), np.uint8), np.empty(len(centres), bool)
    for image, rows in rows_by_label(image_of):
        for level, some in rows_by_label(levels[rows]):
            picture, chosen = views[image].image, rows[some]
            for _ in range(level):
                picture = cv2.pyrDown(picture)
            last = np.subtract(picture.shape[1::-1], 1)
            places = centres[chosen, :, None] + np.arange(CROP + 2) - CROP // 2 - 1
            x, y = np.clip(places, 0, last[:, None]).transpose(1, 0, 2)
            colour[chosen] = picture[y[:, :, None], x[:, None]]
            grey[chosen] = photos[image].level(level)[y[:, 1:-1, None], x[:, None, 1:-1]] / np.float32(256)
            inside[chosen] = (np.minimum(centres[chosen], last - centres[chosen]) > SIDE // 2).all(axis=1)
    return grey, colour, inside
