"""Bringing cameras within a pixel or so of the truth, with rough points: where the patches can take over.

A given pose is a hypothesis, which stands only as long as the other photos confirm it. Before the
adjustment, its rays must come near the points that the others triangulate. After it, the usual share of
its photo's matches must be inliers, without its having been dragged away from where it was given. Every photo
that is not confirmed gets an alternative pose, by PnP from the points of those that are; photos that confirm
only each other get theirs together. The adjustment starts over, and they stay if there are then more inliers.
"""

import logging
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.photogrammetry.adjustment import gauge
from mvref.photogrammetry.adjustment.adjust import adjust, residual_lengths
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.adjustment.triangulation import (
    refit_points,
    scene_depth,
    transfer_errors,
    triangulate,
)
from mvref.photogrammetry.check.matches import (
    KEYPOINT_NOISE,
    QUICK,
    THOROUGH,
    Matching,
    PhotoMatches,
    reduced_pixel_sizes,
)
from mvref.photogrammetry.refine.intrinsics import Calibration, Calibrator
from mvref.photogrammetry.refine.options import StartSettings
from mvref.photogrammetry.refine.screening import screened
from mvref.photogrammetry.stereo.photos import Photos
from mvref.resolution import rescale_points

LEAST_OBSERVATIONS = 15  # that place a camera
TRIAL_ANGLE = np.radians(3)  # by which poses are free while other intrinsics are tried
_CONTESTS = 3  # with alternative poses; each can reach one photo further from the confirmed ones
_ANOTHER_POSE = _LEAST_PARALLAX = np.radians(1)
_CHANCE = 0.01  # of the inliers, by which two adjustments from like poses may differ
_WHOLLY_WRONG = np.radians(25)
_CONNECTED = 0.97  # of the photos
_OBSERVATIONS = 1000  # for each image, that are taken from the given tracks
_MOVER_OBSERVATIONS = 200  # for each image, by which a moving object is looked for
_STATIC = 5.0  # times the lower quartile of the residuals, within which a track is taken to stand still

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Start:
    cameras: CameraSet
    anchors: CameraSet  # the given cameras, but for those that were placed again
    calibration: Calibration
    given_tracks: Tracks  # those of the model's that fit
    matched_tracks: Tracks
    placed_again: np.ndarray  # (F,)

    @property
    def tracks(self) -> Tracks:
        return Tracks.join([self.given_tracks, self.matched_tracks])

    @property
    def supported(self) -> np.ndarray:
        """(F,) the frames that have enough observations."""
        return _by_frame(self.cameras, self.tracks) >= LEAST_OBSERVATIONS


def find_start(
    given: CameraSet, tracks: Tracks, matching: Matching, calibrator: Calibrator, settings: StartSettings
) -> Start:
    """The start from the model's points if every camera fits them, and otherwise from matches."""
    photos = matching.photos
    fitting = _fitting_tracks(given, tracks, photos, settings.inlier_sigmas)
    nowhere = np.zeros(len(given.frame_centres), bool)
    start = as_given = Start(given, given, calibrator.given, fitting, Tracks.empty(), nowhere)
    for effort in () if start.supported[given.frame_of[photos.present]].all() else (QUICK, THOROUGH):
        matches = match_photos(given, matching.at(effort), settings)
        start = _Search(matches, calibrator, settings).settle(as_given)
        if _is_connected(start, photos):
            break
    start = _without_moving_object(start, calibrator, settings)
    log.debug("Found a start with %d points", len(start.tracks))
    return start


def match_photos(cameras: CameraSet, matches: PhotoMatches, settings: StartSettings) -> PhotoMatches:
    nearby = matches.nearby_pairs(cameras, settings.nearby_pairs)
    matches.match(nearby + matches.alike_pairs(matches.present, settings.alike_pairs), cameras)
    return matches


@dataclass
class _Search:
    """The search for the poses with the most inliers among the matches."""

    matches: PhotoMatches
    calibrator: Calibrator
    settings: StartSettings

    def settle(self, given: Start) -> Start:
        best, matches, frame_of = self.fit(given), self.matches, given.cameras.frame_of
        _refuse_other_photos(best, matches)
        for _ in range(_CONTESTS):
            counts, pairs = self.inlier_counts(best), len(matches.overlapping())
            lost = counts < LEAST_OBSERVATIONS
            if lost.all():
                break
            unplaced = np.flatnonzero(matches.photos.present & lost[frame_of])
            matches.match(matches.alike_pairs(unplaced, self.settings.alike_pairs_if_lost), best.cameras)
            shares = counts / np.maximum(np.bincount(frame_of, matches.matched_keypoints()), 1)
            confirmed = ~lost & (shares >= self.settings.least_share * np.median(shares[~lost]))

            others, support = self.register(best, confirmed[frame_of])
            depth = scene_depth(best.cameras, best.tracks)
            differs = gauge.frame_movements(others, best.cameras, depth) > _ANOTHER_POSE
            new = (support > 0) & (lost | differs)
            if not new.any() and len(matches.overlapping()) == pairs:
                others, new = self.register_parts(best, confirmed, depth)
                if not new.any():
                    break
            anchors, placed = best.anchors.with_frames_of(others, new), best.placed_again | new
            trial = self.fit(replace(given, cameras=anchors, anchors=anchors, placed_again=placed))
            gains = self.inlier_counts(trial) - counts
            log.debug("%d alternative poses add %+d inliers", new.sum(), gains.sum())
            if gains[new | ~confirmed].sum() <= 0 or gains.sum() <= -_CHANCE * counts.sum():
                break
            best = trial
        return best

    def inlier_counts(self, start: Start) -> np.ndarray:
        """(F,) the observations that fit. A frame that was dragged far from its anchor has none.

        Where a path has drifted or jumped, covisible frames move together, and that is no dragging.
        """
        cameras, tracks = start.cameras, start.tracks
        moved = gauge.frame_movements(cameras, start.anchors, scene_depth(cameras, tracks))
        frames = cameras.frame_of[np.array(self.matches.overlapping(), int).reshape(-1, 2)]
        limits = np.full(len(moved), np.radians(self.settings.tolerated_degrees))
        for frame, rows in rows_by_label(frames.ravel()):
            limits[frame] = max(limits[frame], 5 * np.median(moved[frames[rows // 2, 1 - rows % 2]]))
        return _by_frame(cameras, tracks) * (moved <= limits)

    def plausible_tracks(self, cameras: CameraSet) -> tuple[Tracks, float]:
        """The matches that the poses nearly fit as they are, and the usual angle between a pair's rays.

        The rays of a wrong pose can meet those of each other photo by chance, as on a circular or straight
        path, and it would then bend the whole model. So three views have to agree too.
        """
        if not (pairs := self.matches.overlapping()):
            return Tracks.empty(), 0.0
        errors = self.matches.errors(cameras, pairs)
        usual = float(np.median(errors))
        tolerated = max(np.radians(self.settings.tolerated_degrees), 4 * usual)
        tracks = self.matches.tracks(screened(self.matches, cameras, compress(pairs, errors <= tolerated)))
        errors = transfer_errors(cameras, tracks, _LEAST_PARALLAX + usual)
        typical = np.full(len(cameras), np.nan)
        for image, rows in rows_by_label(tracks.image_of):
            if np.isfinite(errors[rows]).sum() >= LEAST_OBSERVATIONS:
                typical[image] = np.nanquantile(errors[rows], 0.25)  # the tracks with no other wrong pose
        limit = max(tolerated, 4 * np.nanmedian(typical)) if np.isfinite(typical).any() else np.inf
        return tracks.select(~(typical > limit)[tracks.image_of]), usual

    def fit(self, start: Start) -> Start:
        return _adjusted(start, *self.plausible_tracks(start.cameras), self.calibrator, self.settings)

    def register(self, start: Start, confirmed: np.ndarray) -> tuple[CameraSet, np.ndarray]:
        """Poses by PnP for the images that are not `confirmed` (I,), and each frame's (F,) inliers, or 0."""
        cameras, matches, inliers = start.cameras, self.matches, np.zeros(len(start.placed_again), int)
        if confirmed[matches.present].all():
            return cameras, inliers
        tracks = matches.tracks({pair: matches.inliers[pair] for pair in matches.overlapping()})
        known = refit_points(cameras, tracks.select(confirmed[tracks.image_of]), 1.0)
        is_known = np.bincount(tracks.point_of, confirmed[tracks.image_of], len(tracks)) >= 2
        tracks = replace(tracks.select_points(is_known), points=known.points)

        rotations, centres = cameras.frame_rotations.copy(), cameras.frame_centres.copy()
        for image, rows in rows_by_label(tracks.image_of):
            if confirmed[image] or len(rows) < LEAST_OBSERVATIONS:
                continue
            options = pycolmap.AbsolutePoseEstimationOptions()
            options.ransac.max_error = self.settings.inlier_sigmas * matches.pixel_sizes[image]
            options.ransac.random_seed = 0
            seen = tracks.pixels[rows] + PIXEL_CENTRE, tracks.points[tracks.point_of[rows]]
            answer = pycolmap.estimate_and_refine_absolute_pose(
                *seen, cameras.camera(image).to_colmap(), options
            )
            if answer and answer["num_inliers"] >= max(LEAST_OBSERVATIONS, 0.3 * len(rows)):
                pose = pycolmap.Rigid3d(cameras.cam_from_rig[image]).inverse() * answer["cam_from_world"]
                frame = cameras.frame_of[image]
                rotations[frame], centres[frame] = pose.rotation.matrix(), pose.inverse().translation
                inliers[frame] = answer["num_inliers"]
        return replace(cameras, frame_rotations=rotations, frame_centres=centres), inliers

    def register_parts(
        self, start: Start, confirmed: np.ndarray, depth: float
    ) -> tuple[CameraSet, np.ndarray]:
        """Frames that confirm only each other, as after a tracker's jump, share the alternative of one.

        Returns the poses, and the frames (F,) that moved. A part that would have to go far is left alone:
        that is how a repeating pattern looks.
        """
        cameras, parts = start.cameras, gauge.connected_parts(start.cameras, start.tracks)
        main = parts == np.bincount(parts, confirmed).argmax()
        others, inliers = self.register(start, (main | ~confirmed)[cameras.frame_of])
        movements, moved = gauge.frame_movements(others, cameras, depth), np.zeros_like(main)
        rotations, centres = cameras.frame_rotations.copy(), cameras.frame_centres.copy()
        for _, frames in rows_by_label(parts):
            if _ANOTHER_POSE < movements[first := frames[inliers[frames].argmax()]] < _WHOLLY_WRONG:
                rotation = rotations[first].T @ others.frame_rotations[first]
                centres[frames] = (centres[frames] - centres[first]) @ rotation + others.frame_centres[first]
                rotations[frames], moved[frames] = rotations[frames] @ rotation, True
        return replace(cameras, frame_rotations=rotations, frame_centres=centres), moved


def _adjusted(
    start: Start, found: Tracks, usual: float, calibrator: Calibrator, settings: StartSettings
) -> Start:
    """Triangulate and adjust, with a loss that tightens as the cameras get better.

    `found` are matches, whose rays are usually the angle `usual` apart.
    """
    cameras, anchors, threads = start.cameras, start.anchors, calibrator.threads
    if not len(tracks := Tracks.join([start.given_tracks, triangulate(cameras, found)])):
        return start

    scale = _loss_scale(cameras, tracks)
    for _ in range(8):
        # While residuals are large they say little, or a few wrong matches would outweigh the anchors.
        poses = gauge.free_poses(anchors, cameras, tracks, 3 * usual, noise=max(scale / 2, 1.0))
        tracks = refit_points(cameras, tracks, scale, threads)
        cameras, tracks, _ = adjust(cameras, tracks, poses, scale, threads, 20, 1e-2)
        scale, previous = max(_loss_scale(cameras, tracks), scale / 8), scale
        if scale > 0.7 * previous:
            break
    poses = gauge.free_poses(anchors, cameras, tracks, max(3 * usual, TRIAL_ANGLE))
    calibration, cameras = calibrator.calibrate(
        calibrator.given, cameras, *tracks.hold_out(), poses, scale, False
    )
    tracks = refit_points(cameras, tracks, scale, threads)
    problem = gauge.free_poses(anchors, cameras, tracks, 3 * usual)
    problem += calibration.problem(cameras, tracks, scale)
    cameras, tracks, _ = adjust(cameras, tracks, problem, _loss_scale(cameras, tracks), threads, 5)
    cameras, tracks = gauge.keep_world(cameras, tracks, anchors)
    limit = max(settings.inlier_sigmas, 2 * _loss_scale(cameras, tracks))
    given = np.arange(len(tracks)) < len(start.given_tracks)
    kept, matched = (_inliers(cameras, tracks.select_points(rows), limit, 0.4) for rows in (given, ~given))
    return Start(cameras, anchors, calibration, kept, matched, start.placed_again)


def _without_moving_object(start: Start, calibrator: Calibrator, settings: StartSettings) -> Start:
    """The start without the tracks of an object that travels along with the camera, if there is one.

    It looks like distant scenery, and fits well enough to bend the model. So cameras are fitted to the nearer
    half of the points. If the best quarter of all residuals is then much smaller, only what fits them stays.
    """
    cameras, threads = start.cameras, calibrator.threads
    if len(tracks := start.tracks.thinned(_MOVER_OBSERVATIONS, len(cameras))) < 4 * LEAST_OBSERVATIONS:
        return start
    distances = np.linalg.norm(tracks.points - cameras.centres[tracks.image_of[tracks.starts[:-1]]], axis=1)
    near, scale = tracks.select_points(distances < np.median(distances)), _loss_scale(cameras, tracks)
    problem = gauge.free_poses(start.anchors, cameras, near) + start.calibration.problem(cameras, near, scale)
    other = adjust(cameras, near, problem, scale, threads).cameras

    def errors(cameras: CameraSet, tracks: Tracks) -> np.ndarray:
        return residual_lengths(cameras, refit_points(cameras, tracks, scale, threads))

    before, after = (np.quantile(errors(each, tracks), 0.25, method="lower") for each in (cameras, other))
    log.debug("The nearer points take the best residuals from %.3g to %.3g", before, after)
    if not after < settings.rival_residual * before:
        return start

    def static(tracks: Tracks) -> Tracks:
        misfits = np.bincount(tracks.point_of, errors(other, tracks), len(tracks)) / tracks.lengths
        return tracks.select_points(misfits < _STATIC * after)

    moved = np.median(gauge.frame_movements(other, start.anchors, scene_depth(cameras, tracks)))
    again = replace(start, cameras=start.anchors, given_tracks=static(start.given_tracks))
    again = _adjusted(again, static(start.matched_tracks), float(moved), calibrator, settings)
    return again if again.supported.sum() >= start.supported.sum() else start


def _loss_scale(cameras: CameraSet, tracks: Tracks) -> float:
    return float(np.clip(2 * np.median(residual_lengths(cameras, tracks)), 0.5, 1e3))


def _by_frame(cameras: CameraSet, tracks: Tracks) -> np.ndarray:
    return np.bincount(cameras.frame_of, tracks.observations_by_image(len(cameras)))


def _is_connected(start: Start, photos: Photos) -> bool:
    """Whether nearly all photos have enough points, and tracks of three or more join them all up."""
    cameras, tracks = start.cameras, start.tracks
    longer = tracks.select_points(tracks.lengths >= min(3, photos.present.sum()))
    frames = cameras.frame_of[photos.present]
    parts = gauge.connected_parts(cameras, longer)[frames]
    joined = start.supported[frames] & (parts == np.bincount(parts).argmax())
    return bool(joined.mean() > _CONNECTED)


def _fitting_tracks(cameras: CameraSet, tracks: Tracks, photos: Photos, limit: float) -> Tracks:
    """A bounded share of the given tracks, without the images that fit few of their points."""
    noise = KEYPOINT_NOISE * reduced_pixel_sizes(photos)[tracks.image_of]
    tracks = replace(tracks, whitening=np.eye(2) / noise[:, None, None])
    tracks = tracks.select(photos.present[tracks.image_of]).without_repeats()
    tracks = _inliers(cameras, tracks.thinned(_OBSERVATIONS, len(cameras)), limit, least_share=0.7)
    clear = np.ones(len(tracks.pixels), bool)
    for image, rows in rows_by_label(tracks.image_of):
        clear[rows] = photos[image].is_clear(rescale_points(tracks.pixels[rows], photos.zooms[image]), 0.0)
    return tracks.select(clear)


def _inliers(cameras: CameraSet, tracks: Tracks, limit: float, least_share: float) -> Tracks:
    fits = residual_lengths(cameras, tracks) < limit
    counts = np.bincount(tracks.image_of, fits, len(cameras))
    trusted = counts >= least_share * tracks.observations_by_image(len(cameras))
    return tracks.select(fits & trusted[tracks.image_of])


def _refuse_other_photos(start: Start, matches: PhotoMatches) -> None:
    """Raise if the photos match each other, but most cameras have to be changed beyond recognition."""
    given, pairs = start.anchors, matches.overlapping()
    if not pairs or (angle := np.degrees(np.median(matches.errors(given, pairs)))) < 1:
        return
    fitting = start.supported & (gauge.frame_rotation_angles(start.cameras, given) < _WHOLLY_WRONG)
    if fitting[np.unique(given.frame_of[np.array(pairs)])].mean() < 0.5:
        raise InputError(
            "these cameras do not fit the photos: the rays of matching points miss each other by "
            f"{angle:.1f} degrees, and no nearby cameras fit either. Are they the cameras of other photos, "
            "or in another order? `mvref reconstruct` finds cameras from the photos alone."
        )
