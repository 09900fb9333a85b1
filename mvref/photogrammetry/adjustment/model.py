"""Between a COLMAP model and the flat arrays of the method."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.geometry.shutter import PhotoMotion, Shutter
from mvref.io.colmap.model import records_of
from mvref.io.colmap.model_records import CAMERA_SENSOR, ModelRecords, PointRecords, pose_numbers
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label


class GivenModel:
    """A model's posed images in the order of their names.

    The method sees the cameras about the origin and at a size of about 1, so that Earth-centred
    coordinates and millimetres behave as any others.
    """

    def __init__(
        self, model: pycolmap.Reconstruction, motions: Mapping[str, PhotoMotion] | None = None
    ) -> None:
        self.records, self.given_motions = records_of(model), dict(motions or {})
        self._order = sorted(range(len(self.records.images)), key=lambda row: self.records.images[row].name)
        self._images = [self.records.images[row] for row in self._order]
        self.names = [image.name for image in self._images]
        self._image_ids = np.array([image.image_id for image in self._images])
        images = [model.images[image.image_id] for image in self._images]
        self._camera_ids, camera_of = np.unique([image.camera_id for image in images], return_inverse=True)
        frames = {frame: number for number, frame in enumerate(dict.fromkeys(i.frame_id for i in images))}
        self._frame_ids = list(frames)

        poses = np.array([_matrix(model.frames[frame].rig_from_world) for frame in frames])
        centres = -np.einsum("nji,nj->ni", poses[:, :, :3], poses[:, :, 3])
        self._origin = np.median(centres, axis=0)
        self.unit = float(np.median(np.linalg.norm(centres - self._origin, axis=1))) or 1.0
        self._sensors: dict[tuple[int, int], int] = {}  # by the ids of rig and camera; no references
        cam_from_rig, sensor_of = np.tile(np.eye(3, 4), (len(images), 1, 1)), np.full(len(images), -1)
        for row, image in enumerate(images):
            rig = model.rigs[model.frames[image.frame_id].rig_id]
            sensor = model.cameras[image.camera_id].sensor_id
            if not rig.is_ref_sensor(sensor):
                cam_from_rig[row] = _matrix(rig.sensor_from_rig(sensor)) / (1, 1, 1, self.unit)
                sensor_of[row] = self._sensors.setdefault((rig.rig_id, image.camera_id), len(self._sensors))
        self.cameras = CameraSet(
            tuple(self.records.cameras[camera_id] for camera_id in self._camera_ids),
            camera_of,
            np.array([frames[image.frame_id] for image in images]),
            cam_from_rig,
            poses[:, :, :3],
            (centres - self._origin) / self.unit,
            -self._origin / self.unit,
            sensor_of=sensor_of,
        )
        if motions:
            shutter = Shutter.of(self.cameras.sizes, [motions.get(name) for name in self.names])
            self.cameras = replace(self.cameras, shutter=shutter.scaled(1 / self.unit))

    def motions(self, cameras: CameraSet) -> dict[str, PhotoMotion]:
        """The motions of the images with a rolling shutter, in the model's units."""
        if cameras.shutter is None:
            return {}
        shutter = cameras.shutter.scaled(self.unit)
        readouts = [shutter.readout(image) for image in range(len(cameras))]
        each = map(PhotoMotion, (shutter.scans[:, 1] > 0).tolist(), shutter.motions, readouts)
        return {name: photo for name, photo in zip(self.names, each, strict=True) if photo.motion.any()}

    def tracks(self) -> Tracks:
        """Every given point with all of its observations, in the order of the records."""
        points = self.records.points
        by_id = np.argsort(self._image_ids)
        image_of = by_id[np.searchsorted(self._image_ids[by_id], points.tracks[:, 0])]
        pixels = np.empty((len(image_of), 2))
        for image, rows in rows_by_label(image_of):
            pixels[rows] = self._images[image].pixels[points.tracks[rows, 1]] - PIXEL_CENTRE
        point_of = np.repeat(np.arange(len(points.ids)), points.track_lengths)
        positions = (points.positions - self._origin) / self.unit
        return Tracks.of(positions, point_of, image_of, pixels, np.ones(len(pixels)))

    def with_cameras(self, cameras: CameraSet, refined: np.ndarray) -> ModelRecords:
        """A copy of the records in which the images in the mask (I,) have the new cameras."""
        records = deepcopy(self.records)
        frames = {frame.frame_id: frame for frame in records.frames}
        for image in np.flatnonzero(refined):
            record, frame = records.images[self._order[image]], cameras.frame_of[image]
            if (beyond := cameras.camera_of[image] - len(self._camera_ids)) >= 0:
                record.camera_id = int(max(self.records.cameras) + 1 + beyond)
            records.cameras[record.camera_id] = cameras.camera(image)
            record.pose = self._pose(cameras.rotations[image], cameras.centres[image])
            pose = self._pose(cameras.frame_rotations[frame], cameras.frame_centres[frame])
            frames[self._frame_ids[frame]].pose = pose
        rigs = {rig.rig_id: rig for rig in records.rigs}
        for (rig_id, camera_id), sensor in self._sensors.items():
            image = np.argmax(cameras.sensors == sensor)
            if ((pose := cameras.cam_from_rig[image]) != self.cameras.cam_from_rig[image]).any():
                rigs[rig_id].sensors[CAMERA_SENSOR, camera_id] = pose_numbers(pose * (1, 1, 1, self.unit))
        if len(records.cameras) > len(self.records.cameras):  # each then gets a trivial rig
            used = {image.camera_id for image in records.images}
            records.cameras = {number: camera for number, camera in records.cameras.items() if number in used}
            records.rigs, records.frames = [], []
        return records

    def _pose(self, rotation: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return pose_numbers(np.column_stack([rotation, -rotation @ (centre * self.unit + self._origin)]))

    def move_points(
        self, records: ModelRecords, moved: Tracks, errors: np.ndarray, fitting: np.ndarray
    ) -> None:
        """Give the records the points of `tracks()`, since moved, with only the `fitting` observations.

        Points that never had a track, as those of a LiDAR cloud, stay where they are in the world.
        """
        old, lengths = records.points, np.bincount(moved.point_of[fitting], minlength=len(moved))
        trackless = old.track_lengths == 0
        alive = (lengths >= 2) | trackless
        rows = fitting & alive[moved.point_of]
        mean_errors = np.bincount(moved.point_of[rows], errors[rows], len(moved)) / np.maximum(lengths, 1)
        records.points = PointRecords(
            old.ids[alive],
            np.where(trackless[:, None], old.positions, moved.points * self.unit + self._origin)[alive],
            old.colours[alive],
            np.where(trackless, old.errors, mean_errors)[alive],
            lengths[alive],
            old.tracks[rows],
        )

    def are_new(self, records: ModelRecords, tracks: Tracks) -> np.ndarray:
        """(P,) False for a track that starts at a pixel with a point already, as after an earlier run."""
        firsts, new = tracks.starts[:-1], np.ones(len(tracks), bool)
        for image, points in rows_by_label(tracks.image_of[firsts]):
            record = records.images[self._order[image]]
            taken = record.pixels[np.isin(record.point_ids, records.points.ids)]
            if len(taken) and np.isfinite(taken).all():
                new[points] = KDTree(taken).query(tracks.pixels[firsts[points]] + PIXEL_CENTRE)[0] > 0.01
        return new

    def add_points(
        self, records: ModelRecords, tracks: Tracks, errors: np.ndarray, colours: np.ndarray
    ) -> None:
        """Add tracks. Their 2D points go last, so that a database's keypoints keep their numbers."""
        ids = np.arange(len(tracks)) + int(self.records.points.ids.max(initial=0)) + 1
        indices = np.empty(len(tracks.pixels), int)
        for image, rows in rows_by_label(tracks.image_of):
            record = records.images[self._order[image]]
            indices[rows] = len(record.pixels) + np.arange(len(rows))
            record.pixels = np.concatenate([record.pixels, tracks.pixels[rows] + PIXEL_CENTRE])
            record.point_ids = np.concatenate([record.point_ids, ids[tracks.point_of[rows]]])
        errors = np.bincount(tracks.point_of, errors, len(tracks)) / tracks.lengths
        observations = np.column_stack([self._image_ids[tracks.image_of], indices])
        new = ids, tracks.points * self.unit + self._origin, colours, errors, tracks.lengths, observations
        records.points = PointRecords(
            *map(np.concatenate, zip(vars(records.points).values(), new, strict=True))
        )


def _matrix(pose: pycolmap.Rigid3d | None) -> np.ndarray:
    assert pose is not None, "a posed image has a posed frame and sensor"
    return np.asarray(pose.matrix())
