"""The parameter block of the cameras' intrinsics."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mvref.geometry.camera_models import TERMS, parameter_names
from mvref.geometry.cameras import Camera
from mvref.photogrammetry.adjustment import schur
from mvref.photogrammetry.adjustment.bundle import CameraSet
from mvref.photogrammetry.adjustment.problem import Projections

# The standard deviations of the priors. Focal lengths count in shares of themselves, and the principal
# point in shares of the longer edge. The other terms are radial distortion.
_SIGMAS, _RADIAL_SIGMA = {"focal": 0.05, "aspect": 0.01, "centre": 0.05, "tangential": 0.02}, 0.5
_STEP = 1e-6  # of finite differences, in those


class Intrinsics:
    """The `terms` of each camera, as offsets from `means` in standard deviations of their priors.

    The cameras of one of `groups` share their parameters, but for those of the terms `unshared`.
    """

    ZOOM_SIGMA = 1.0  # of a focal length that is not shared

    def __init__(
        self,
        means: Sequence[Camera],
        terms: Sequence[Collection[str]],
        groups: np.ndarray | None = None,
        unshared: Collection[str] = (),
    ) -> None:
        self.means, self._directions, self._numbers = means, [], []
        numbers: dict[tuple[str, str, Hashable], int] = {}
        for number, camera in enumerate(means):
            free = dict(_directions(camera, terms[number], unshared))
            keys = [
                (*key, number if groups is None or key[0] in unshared else groups[number]) for key in free
            ]
            self._numbers.append(np.array([numbers.setdefault(key, len(numbers)) for key in keys], int))
            self._directions.append(np.reshape([*free.values()], (len(free), len(camera.params))))
        self.term_of = np.array([term for term, _, _ in numbers], str)  # of each parameter

    def size(self, cameras: CameraSet) -> int:
        return len(self.term_of)

    def columns(self, cameras: CameraSet) -> np.ndarray:
        columns = np.full((len(self.means), max(map(len, self._numbers))), -1)
        for row, numbers in zip(columns, self._numbers, strict=True):
            row[: len(numbers)] = numbers
        return columns[cameras.camera_of]

    def jacobian(self, at: Projections) -> np.ndarray:
        slopes = np.zeros((len(at.local), 2, max(map(len, self._numbers))))
        for number, rows in at.cameras.rows_by_camera(at.image_of):
            camera, points, pixels = at.cameras.intrinsics[number], at.exposed[rows], at.pixels[rows]
            for k, direction in enumerate(self._directions[number]):
                moved = camera.with_params(camera.params + _STEP * direction).project(points)
                slopes[rows, :, k] = (moved - pixels) / _STEP
        schur.weigh(at.by_pixel, slopes)
        return slopes

    def stepped(self, cameras: CameraSet, step: np.ndarray) -> CameraSet:
        each = zip(cameras.intrinsics, self._numbers, self._directions, strict=True)
        return replace(cameras, intrinsics=tuple(c.with_params(c.params + step[n] @ d) for c, n, d in each))

    def offsets(self, cameras: CameraSet) -> np.ndarray:
        """The parameters that come nearest to `cameras`, whose camera models may be others of the family."""
        sums, counts = np.zeros((2, len(self.term_of)))
        for now, mean, numbers, directions in zip(
            cameras.intrinsics, self.means, self._numbers, self._directions, strict=True
        ):
            change = np.subtract(now.converted(mean.model).params, mean.params)
            sums[numbers] += np.linalg.solve(directions @ directions.T, directions @ change)
            counts[numbers] += 1
        return sums / counts


def _directions(
    camera: Camera, terms: Collection[str], unshared: Collection[str]
) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """For each parameter, its term and name, and what a standard deviation of it adds to `camera.params`."""
    names, params = np.array(parameter_names(camera.model)), np.array(camera.params)
    for term in (term for term in TERMS if term in terms):
        is_zoom = term == "focal" and term in unshared
        sigma = Intrinsics.ZOOM_SIGMA if is_zoom else _SIGMAS.get(term, _RADIAL_SIGMA)
        present = [name for name in TERMS[term] if name in names]
        if term == "focal" and present:
            yield (term, ""), sigma * params * np.isin(names, present)
        elif term == "aspect" and present:
            yield (term, ""), sigma * params * (1.0 * (names == "fx") - (names == "fy"))
        else:
            unit = max(camera.size) if term == "centre" else 1
            yield from (((term, name), unit * sigma * (names == name)) for name in present)
