"""Noticing cameras that no real lens is like, or that fit far better when their file is read another way."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.transform import Rotation

from mvref.geometry.cameras import Camera
from mvref.photogrammetry.adjustment.adjust import adjust, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, rows_by_label
from mvref.photogrammetry.adjustment.gauge import free_poses
from mvref.photogrammetry.adjustment.triangulation import triangulate
from mvref.photogrammetry.check.fit import Fit
from mvref.threads import Threads

_FOCAL_LENGTHS = 0.1, 30.0  # in longer edges of the photo
_MOST_DISTORTION = 1.2, np.radians(0.6), 2.1  # of a real lens: radial stretch, twist, and anamorphic aspect
_IMAGES, _TRACKS = 16, 500
_BETTER, _BETTER_ADJUSTED = 3.0, 1.6  # times, that another reading has to fit
_APART = 10  # times the typical photo's error
_LOSS_SCALE = 5.0  # standard deviations
_ROUGH = np.radians(3)  # a reading that is still off by more explains nothing
_OFF_CENTRE = 0.1  # of the photo's size
_FOCAL_FACTORS = 2.0 ** (np.array([-8, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6, 8]) / 6)
_OPENCV = "y down and z forward, as in COLMAP and OpenCV"
_OPENGL = "y up and z backward, as in transforms.json, OpenGL, Blender and ARKit"
_CONVENTION = "The poses follow another convention: "
_OTHER_AXES = f"their y and z axes are negated (cameras have either {_OPENCV}, or {_OPENGL})"
_INVERTED = "they are inverted (camera-to-world where world-to-camera is expected, or the reverse)"
_UPSIDE_DOWN = (
    "their x and y axes are negated, as in PyTorch3D, or else the photos are stored upside down and the "
    "cameras describe them as turned by their EXIF orientation"
)
_REFIT = "Fit the lens again."


class Reading(NamedTuple):
    cause: str
    remedy: str
    cameras: CameraSet
    refinable: bool = False  # whether a refinement can find its way from the cameras as they are


class Flaw(NamedTuple):
    is_impossible: bool
    is_extreme: bool  # as only a telescope is
    text: str


def implausible_intrinsics(fit: Fit) -> dict[int, Flaw]:
    """What is wrong with each camera that no real lens is like, under the number of its first photo."""
    flaws, observed = {}, dict(rows_by_label(fit.cameras.camera_of[fit.tracks.image_of]))
    placed = np.flatnonzero(fit.numbers >= 0)
    for number, rows in rows_by_label(fit.cameras.camera_of[fit.numbers[placed]]):
        camera, photo = fit.cameras.intrinsics[number], int(placed[rows[0]])
        focal, edge = camera.focal_length, max(camera.size)
        if focal < _FOCAL_LENGTHS[0] * edge:
            remedy = "It has to be in pixels, not in millimetres or as a share of the width."
            flaws[photo] = Flaw(True, True, f"a focal length of {focal:g} for {edge} pixels. {remedy}")
        elif focal > _FOCAL_LENGTHS[1] * edge:
            remedy = "Unless it is a telescope's, let the photos share a camera, or give its focal length."
            flaws[photo] = Flaw(False, True, f"a focal length of {focal:,.0f} for {edge} pixels. {remedy}")
        elif number in observed and not camera.is_spherical:
            pixels = fit.tracks.pixels[observed[number]]
            distorted = (pixels - camera.matrix[:2, 2]) / camera.matrix[[0, 1], [0, 1]]
            rays = camera.rays(pixels)  # a fisheye's distortion acts on their angles from the axis
            ideal = rays[:, :2] / (np.sinc(np.arccos(rays[:, 2:]) / np.pi) if camera.is_fisheye else 1)
            ratios = np.nan_to_num((distorted @ [1, 1j]) / (ideal @ [1, 1j]), nan=1)
            aspect = max(camera.matrix.diagonal()[:2]) / min(camera.matrix.diagonal()[:2])
            worst = [*np.quantile(np.abs([ratios, np.angle(ratios)]), 0.99, axis=1), aspect]
            if np.greater(worst, _MOST_DISTORTION).any():
                remedy = "It is making up for another fault; check the focal length and the poses."
                flaws[photo] = Flaw(False, False, f"no real lens distorts its picture so. {remedy}")
    return flaws


def better_reading(fit: Fit) -> tuple[Reading, float] | None:
    """The reading that explains the evidence best and how many times better, if one clearly does."""
    # One misreading holds for all cameras. A few that are far more wrong than the rest say nothing of it.
    tracks = fit.tracks.select(~(fit.photo_errors / fit.units > _APART * fit.typical)[fit.photo_of])
    if not len(tracks):
        return None
    links = tracks.covisibility(len(fit.cameras))
    nearby = breadth_first_order(links, links.diagonal().argmax(), return_predecessors=False)[:_IMAGES]
    tracks = tracks.select(np.isin(tracks.image_of, nearby))
    tracks = tracks.select_points(np.arange(len(tracks)) % (len(tracks) // _TRACKS + 1) == 0)

    def error(cameras: CameraSet) -> float:
        return float(np.median(np.minimum(residual_lengths(cameras, triangulate(cameras, tracks)), 1e9)))

    def adjusted_error(cameras: CameraSet) -> float:
        fitted = triangulate(cameras, tracks)
        for scale in (max(2 * error(cameras), _LOSS_SCALE), _LOSS_SCALE):
            poses = free_poses(cameras, cameras, fitted, _ROUGH)
            cameras, fitted, _ = adjust(cameras, fitted, poses, scale, Threads(), 10, 1e-2)
        return float(np.median(residual_lengths(cameras, fitted)))

    def is_clear(reading: Reading, gain: float, needed: float) -> bool:
        residual = np.median(triangulate(reading.cameras, tracks).errors(reading.cameras))
        edge = np.median([max(camera.size) for camera in fit.cameras.intrinsics])
        return gain > needed and residual < _ROUGH * edge

    def best_of(readings: Iterable[Reading]) -> tuple[Reading, float]:
        scored = ((reading, given / max(error(reading.cameras), 1e-9)) for reading in readings)
        return max(scored, key=itemgetter(1))

    given = error(fit.cameras)
    of_poses = best_of(_pose_readings(fit.cameras))
    best = best_of([of_poses[0], *_lens_readings(fit.cameras)])
    if is_clear(*best, _BETTER):
        return best
    # Seen upside down and with its relief reversed, an object fits almost as well as rough cameras fit it.
    # Only an adjustment tells the two apart.
    if is_clear(*of_poses, 1 / _BETTER):
        gain = adjusted_error(fit.cameras) / max(adjusted_error(of_poses[0].cameras), 1e-9)
        if gain > _BETTER_ADJUSTED:
            return of_poses[0], gain
    return None


def _pose_readings(cameras: CameraSet) -> Iterator[Reading]:
    """Any other mix of inverting and negating differs from one of these only by a rotation of the world."""
    # Inverting a pose depends on where the world's origin is.
    rotations, centres = cameras.frame_rotations, cameras.frame_centres - cameras.origin
    translations, transposed = -np.einsum("nij,nj->ni", rotations, centres), rotations.transpose(0, 2, 1)
    w_last = Rotation.from_quat(np.roll(Rotation.from_matrix(rotations).as_quat(), 1, axis=1)).as_matrix()
    about_x, about_y, about_z = 2 * np.eye(3)[:, :, None] - 1  # half a revolution negates the other two axes

    def centres_with(meant: np.ndarray) -> np.ndarray:
        """A file holds a rotation and a translation. Where the rotation is misread, the centre follows."""
        return -np.einsum("nji,nj->ni", meant, translations)

    for cause, meant, at in (
        (_OTHER_AXES, about_x * rotations, centres),
        (_UPSIDE_DOWN, about_z * rotations, centres),
        ("their x and z axes are negated", about_y * rotations, centres),
        (f"{_INVERTED}, with {_OPENCV}", transposed, translations),
        (f"{_INVERTED}, with {_OPENGL}", about_x * transposed, translations),
        ("their quaternions are written x, y, z, w, and COLMAP has w first", w_last, centres_with(w_last)),
        ("their rotations are transposed", transposed, centres_with(transposed)),
        ("their translations are the cameras' centres", rotations, translations),
        ("their rotations are transposed", transposed, centres),
    ):
        read = replace(cameras, frame_rotations=meant, frame_centres=at + cameras.origin)
        remedy = ", or save the photos upright." if cause == _UPSIDE_DOWN else "."
        yield Reading(_CONVENTION + cause, f"Correct that where the file is written{remedy}", read)


def _lens_readings(cameras: CameraSet) -> Iterator[Reading]:
    if any(camera.is_spherical for camera in cameras.intrinsics):
        return

    def changed(change: Callable[[Camera], Camera]) -> CameraSet:
        return replace(cameras, intrinsics=tuple(map(change, cameras.intrinsics)))

    yield Reading(
        "The photos have no distortion, but their lens has: they were probably undistorted already",
        "Give the original photos, or the model that was written with the undistorted ones.",
        changed(lambda camera: Camera.from_matrix(camera.matrix, camera.size)),
        refinable=True,
    )
    offsets = [np.abs(camera.matrix[:2, 2] / camera.size - 0.5).max() for camera in cameras.intrinsics]
    if max(offsets) > _OFF_CENTRE:
        x, y = cameras.intrinsics[int(np.argmax(offsets))].matrix[:2, 2] + 0.5
        yield Reading(
            f"The principal point ({x:g}, {y:g}) is implausible, and belongs near the middle of the photo",
            "Give it in pixels, and see that the file is not cut short.",
            changed(_centred),
        )
        yield Reading(
            f"The intrinsics are those of a picture of {2 * x:.0f} x {2 * y:.0f}, not of the cameras' size",
            "Scale the focal length and the principal point to the photos.",
            changed(
                lambda camera: _centred(camera.zoomed(camera.size[0] / max(2 * camera.matrix[0, 2] + 1, 1)))
            ),
        )
    for factor in _FOCAL_FACTORS:
        cause = f"The focal length is about {1 / factor:.2g} times what it should be"
        yield Reading(cause, _REFIT, changed(lambda camera: camera.zoomed(factor)), refinable=True)  # noqa: B023


def _centred(camera: Camera) -> Camera:
    centre = {"cx": camera.size[0] / 2, "cy": camera.size[1] / 2}
    return Camera.from_values(camera.model, camera.size, camera.values | centre)
