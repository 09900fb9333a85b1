"""The world that cameras and points are given in, and changes of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mvref.colmap_api import pycolmap

_FAR = 20  # times the distance from the cameras to the scene; trainers work in single precision


@dataclass(frozen=True)
class Residuals:
    """Positions in the model minus measured ones."""

    kind: str  # control, check or gps
    unit: str
    axes: tuple[str, str, str]
    names: list[str]
    values: np.ndarray  # (N, 3); NaN where no height was measured
    inliers: np.ndarray  # (N,) bool
    marks: Sequence[tuple[int, float]] = ()  # how many each point has, and their largest error in px

    @property
    def lengths(self) -> np.ndarray:
        return np.sqrt(np.nansum(self.values**2, axis=1))

    @property
    def rmse(self) -> np.ndarray:
        """The RMSE of the inliers, on each axis and in all."""
        squares = np.column_stack([self.values, self.lengths])[self.inliers] ** 2
        return np.sqrt(np.ma.masked_invalid(squares).mean(axis=0).filled(np.nan))

    def record(self) -> dict[str, object]:
        def figures(*values: float) -> dict[str, object]:
            named = zip((*self.axes, "total"), values, strict=True)
            return {axis: None if np.isnan(value) else float(value) for axis, value in named}

        rows = zip(self.names, self.values, self.lengths, self.inliers, strict=True)
        points = {name: figures(*xyz, total) | {"outlier": not ok} for name, xyz, total, ok in rows}
        return {"unit": self.unit, "rmse": figures(*self.rmse), "points": points}


@dataclass(frozen=True)
class World:
    """A similarity from the given world to a new one, with what there is to say and to record of it."""

    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    translation: np.ndarray = field(default_factory=lambda: np.zeros(3))
    scale: float = 1.0
    notes: tuple[str, ...] = ()  # sentences for the summary
    place: Mapping[str, object] = field(default_factory=dict)  # what its coordinates mean on the Earth
    residuals: tuple[Residuals, ...] = ()
    doubts: tuple[str, ...] = ()  # sentences on control that does not fit
    is_bad: bool = False  # whether it fits so badly that this world is of no use

    @property
    def matrix(self) -> np.ndarray:
        """The similarity as 3 x 4."""
        return np.column_stack([self.scale * self.rotation, self.translation])

    @property
    def is_kept(self) -> bool:
        return bool((self.matrix == np.eye(3, 4)).all())

    def move(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points @ self.rotation.T + self.translation

    def move_pose(self, cam_from_world: np.ndarray) -> np.ndarray:
        rotation = cam_from_world[:, :3] @ self.rotation.T
        return np.column_stack([rotation, self.scale * cam_from_world[:, 3] - rotation @ self.translation])

    def inverse(self) -> "World":
        return World(self.rotation.T, -self.rotation.T @ self.translation / self.scale, 1 / self.scale)

    def near_origin(self, centres: np.ndarray, points: np.ndarray) -> "World":
        """A copy shifted by round numbers, if it would leave these cameras and points far from the origin."""
        middle, distance = scene_extent(self.move(centres), self.move(points))
        if np.linalg.norm(middle) <= _FAR * distance:
            return self
        shift = np.round(middle, 1 - int(np.floor(np.log10(distance)))) + 0.0
        note = "Moved the origin to ({:.15g}, {:.15g}, {:.15g}), as trainers work in single precision."
        place = {**self.place, "offset": shift.tolist()} if self.place else {}
        notes = (*self.notes, note.format(*shift))
        return replace(self, translation=self.translation - shift, notes=notes, place=place)

    def residual_record(self) -> dict[str, object]:
        """A key for a JSON file, if there are residuals."""
        tables = {table.kind: table.record() for table in self.residuals}
        return {"residuals": tables} if tables else {}

    def move_model(self, model: pycolmap.Reconstruction) -> None:
        """Move a model in place."""
        model.transform(pycolmap.Sim3d(self.scale, pycolmap.Rotation3d(self.rotation), self.translation))


def scene_extent(centres: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, float]:
    """The middle of the scene, and the cameras' usual distance from it. Stray points change neither."""
    middle = np.median(points if len(points) else centres, axis=0)
    return middle, float(np.median(np.linalg.norm(centres - middle, axis=1))) or 1.0
