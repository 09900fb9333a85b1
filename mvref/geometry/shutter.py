"""A rolling shutter: the lines of a photo are exposed one after another, while the camera moves.

A line's *phase* t runs from -1/2 at the photo's top or left edge to 1/2 at the opposite one, and the pose
is that of t = 0. A point X in that pose's frame lies, for the line at t, at

    exp(t w + t^2 a) (X - t v)

So w and v are the angular and linear velocities times the readout, in the camera's axes, and a is half the
angular acceleration. The velocities are negated if the sensor is read the other way round.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mvref.compiled import inner_kernel
from mvref.resolution import Size

TURN, SHIFT, BEND = slice(0, 3), slice(3, 6), slice(6, 9)  # w, v and a, by their names in motion.json
MOTION_SIZE, TREND_SIZE = 9, 7
_FARTHEST_PHASE = 0.75  # for points outside the photo
_ITERATIONS = 3  # each gains the ratio of the photo's height to the motion in pixels: 50 times or more


class PhotoMotion(NamedTuple):
    """How one photo was exposed. The linear velocity is in the units of its model."""

    by_rows: bool  # or else the sensor's rows are the photo's columns
    motion: np.ndarray  # (9,) w, v and a
    readout: float | None = None  # seconds, where the photos' times are known


@dataclass(frozen=True)
class Shutter:
    """The motions of I images, which S sensors took. An image with no motion has a global shutter."""

    scans: np.ndarray  # (I, 2) the derivative of the phase by a pixel's x and y
    motions: np.ndarray  # (I, 9)
    sensor_of: np.ndarray  # (I,)
    trends: np.ndarray  # (S, 7) the readout, in the unit of the photos' times; and the usual w and v
    timed: np.ndarray | None = None  # (S,) whether that unit is the second, and the readout well determined

    @classmethod
    def still(cls, sizes: Sequence[Size], by_rows: np.ndarray, sensor_of: np.ndarray | None = None) -> Self:
        sensor_of = np.zeros(len(sizes), int) if sensor_of is None else sensor_of
        scans, sensors = np.eye(2)[np.asarray(by_rows, int)] / sizes, sensor_of.max() + 1
        return cls(scans, np.zeros((len(sizes), MOTION_SIZE)), sensor_of, np.zeros((sensors, TREND_SIZE)))

    @classmethod
    def of(cls, sizes: Sequence[Size], photos: Sequence[PhotoMotion | None]) -> Self:
        motions = np.array([photo.motion if photo else np.zeros(MOTION_SIZE) for photo in photos], float)
        by_rows = np.array([not photo or photo.by_rows for photo in photos])
        return replace(cls.still(sizes, by_rows), motions=motions)

    def readout(self, image: int) -> float | None:
        sensor = self.sensor_of[image]
        return abs(float(self.trends[sensor, 0])) if self.timed is not None and self.timed[sensor] else None

    def scaled(self, scales: np.ndarray | float) -> Self:
        """The shutter in a world that has grown by `scales` (I,) about each image."""
        motions = self.motions.copy()
        motions[:, SHIFT] *= np.reshape(scales, (-1, 1))
        return replace(self, motions=motions)

    def phases(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        phases = np.einsum("ni,ni->n", np.take(self.scans, images, axis=0), pixels + 0.5) - 0.5
        return np.fmax(np.minimum(phases, _FARTHEST_PHASE), -_FARTHEST_PHASE)  # NaN too

    def at_phases(self, images: np.ndarray, local: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Points (N, 3) from the frames of their images' poses into those of the lines at `phases`."""
        out = np.empty((len(images), 3))
        _move(np.take(self.motions, images, axis=0), np.ascontiguousarray(local, float), phases, out)
        return out

    def exposed(
        self, images: np.ndarray, local: np.ndarray, project: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`at_phases`, for the very lines onto which `project` then puts the points.

        The observed line would be simpler, but a fit could then shrink its residuals by squashing the photos.
        """
        moved = local
        for _ in range(_ITERATIONS):
            moved = self.at_phases(images, local, self.phases(images, project(moved)))
        return moved

    def rays(self, images: np.ndarray, pixels: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """The camera models' `rays` (N, 3) through `pixels`, in the frames of the images' poses."""
        back = -self.motions
        back[:, SHIFT] = 0
        return replace(self, motions=back).at_phases(images, rays, self.phases(images, pixels))

    def origins(self, images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Where the rays through `pixels` start, in the frames of the images' poses."""
        return self.phases(images, pixels)[:, None] * self.motions[images, SHIFT]

    def chain(
        self, images: np.ndarray, local: np.ndarray, pixels: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        """Change the `jacobian` (N, 2, 3) of `pixels` by the exposed points into that by `local`, in place.

        A point that moves across the lines is seen at another time, and so moves further. Returns that
        factor (N, 2, 2) too.
        """
        t, w, v, a = self._at(images, pixels)
        angles = (t * w + t * t * a)[:, None]
        once = np.cross(angles, jacobian)
        jacobian += np.cross(angles, once) / 2 - once
        by_phase = np.einsum("nij,nj->ni", jacobian, np.cross(w + 2 * t * a, local - t * v) - v)
        scans = self.scans[images] * (np.abs(t) < _FARTHEST_PHASE)
        scans /= np.maximum(1 - np.einsum("ni,ni->n", scans, by_phase), 0.5)[:, None]
        jacobian += by_phase[:, :, None] * np.einsum("ni,nij->nj", scans, jacobian)[:, None]
        return np.eye(2) + by_phase[:, :, None] * scans[:, None]

    def by_motions(
        self, images: np.ndarray, local: np.ndarray, pixels: np.ndarray, by_local: np.ndarray
    ) -> np.ndarray:
        """(N, 2, 9) the derivative by each image's motion of whatever has the derivative `by_local`."""
        t, w, v, a = (values[:, None] for values in self._at(images, pixels))
        torques = np.cross(local[:, None] - t * v, by_local)
        by_w = t * (torques + np.cross(t * w + t * t * a, torques) / 2)
        return np.dstack([by_w, -t * by_local, t * by_w])

    def _at(self, images: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.phases(images, pixels)[:, None], *np.hsplit(np.take(self.motions, images, axis=0), 3)


@inner_kernel
def _move(motions: np.ndarray, local: np.ndarray, phases: np.ndarray, out: np.ndarray) -> None:
    """Rodrigues' formula, with the series for small angles."""
    for n in range(len(motions)):
        m, t = motions[n], phases[n]
        p, q, r = t * (m[0] + t * m[6]), t * (m[1] + t * m[7]), t * (m[2] + t * m[8])
        x, y, z = local[n, 0] - t * m[3], local[n, 1] - t * m[4], local[n, 2] - t * m[5]
        u, v, w = q * z - r * y, r * x - p * z, p * y - q * x
        square = p * p + q * q + r * r
        once, twice = 1 - square / 6, 0.5 - square / 24
        out[n, 0] = x + once * u + twice * (q * w - r * v)
        out[n, 1] = y + once * v + twice * (r * u - p * w)
        out[n, 2] = z + once * w + twice * (p * v - q * u)
