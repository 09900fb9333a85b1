"""Brown's lens, as most programs store it, and the way between it and COLMAP's camera models.

COLMAP has no polynomial beyond k3, and few other programs have its rational lens. One is fitted to the other.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from mvref.geometry.camera_models import PERSPECTIVE_FAMILY, parameter_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import camera_fault
from mvref.resolution import Size

PERSPECTIVE_MODELS = (*PERSPECTIVE_FAMILY, "FULL_OPENCV")
TOLERANCE = 0.1  # px, anywhere in the photo, by which a lens may miss the one that it stands for
_USABLE = 0.35  # px; a lens that comes this near is used, with a warning
_CLOSE = 0.01  # px; a simpler lens that comes this near is preferred
_SAMPLES = 200
_REACH = 3  # times the corner's radius: how far out its ray is looked for

Factor = Callable[[np.ndarray], np.ndarray]  # by which a lens moves a ray outwards, given its squared radius

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BrownLens:
    """In COLMAP's pixels. Distortion acts on x / z and y / z."""

    size: Size
    focal: tuple[float, float]
    centre: tuple[float, float]
    radial: tuple[float, ...] = ()  # of the squared radius, its square and so on
    tangential: tuple[float, float] = (0.0, 0.0)  # p1 and p2 in OpenCV's order

    @property
    def values(self) -> dict[str, float]:
        """By the names of COLMAP's parameters."""
        names = ("fx", "fy", "cx", "cy", "p1", "p2", "k1", "k2", "k3", "k4")
        return dict(zip(names, (*self.focal, *self.centre, *self.tangential, *self.radial), strict=False))

    def camera(self) -> Camera:
        """The simplest of COLMAP's that is this lens. Raises ValueError if none is."""
        (fx, fy), values = self.focal, self.values
        lens_camera("PINHOLE", self.size, values)
        if any(self.radial[3:]):
            values |= {"k4": 0.0} | self._rational()
        values |= {"f": fx, "k": values.get("k1", 0.0)}
        needed = {name for name, value in values.items() if value and name[0] in "kp" and name != "k"}
        needed |= set() if fx == fy else {"fx"}
        model = next(
            m for m in PERSPECTIVE_MODELS if needed <= {"k1" if n == "k" else n for n in parameter_names(m)}
        )
        return lens_camera(model, self.size, values)

    @classmethod
    def nearest(cls, camera: Camera, terms: int) -> tuple["BrownLens", float]:
        """With `terms` radial coefficients, for one of `PERSPECTIVE_MODELS`; and its largest miss in px."""
        values = camera.values
        above, below = ([values.get(f"k{n}", 0.0) for n in numbers] for numbers in ((1, 2, 3), (4, 5, 6)))
        focal, centre = (values["fx"], values["fy"]), (values["cx"], values["cy"])
        radial, miss = [*above, 0.0][:terms], 0.0
        if any(below) or any(above[terms:]):
            samples = cls(camera.size, focal, centre)._sampled(
                lambda squares: polyval(squares, (1, *above)) / polyval(squares, (1, *below))
            )
            radial, _, miss = _fit(*samples, terms, 0)
        tangential = (values.get("p1", 0.0), values.get("p2", 0.0))
        return cls(camera.size, focal, centre, tuple(radial), tangential), miss * max(focal)

    def equisolid_camera(self) -> Camera:
        """COLMAP's nearest fisheye, if this distortion acts on 2 sin(angle / 2)."""

        def factor(squares: np.ndarray) -> np.ndarray:
            shrinkage = np.sinc(np.sqrt(squares) / (2 * np.pi))
            return shrinkage * polyval(squares * shrinkage**2, (1, *self.radial))

        lens_camera("PINHOLE", self.size, self.values)
        angles = np.linspace(0, min(self._sampled(factor)[0][-1], np.pi / 2), _SAMPLES)
        radial, _, error = _fit(angles, factor(angles**2), 4, 0)
        chords = (2 * np.sin(angles / 2)) ** 2  # the tangential terms grow as these, and COLMAP's as angles^2
        share = np.average(chords[1:] / angles[1:] ** 2, weights=angles[1:] ** 4)
        error += 3 * np.hypot(*self.tangential) * np.abs(share * angles**2 - chords).max()
        remedy = "In Metashape, make the camera type an equidistant fisheye and optimise the cameras"
        refuse_beyond(error * max(self.focal), "equisolid distortion", remedy)
        p1, p2 = self.tangential
        return replace(self, radial=tuple(radial), tangential=(share * p1, share * p2)).fisheye_camera()

    def fisheye_camera(self) -> Camera:
        """COLMAP's fisheye, if this distortion acts on the angle from the axis."""
        model = "THIN_PRISM_FISHEYE" if any(self.tangential) else "OPENCV_FISHEYE"
        return lens_camera(model, self.size, self.values)

    def _rational(self) -> dict[str, float]:
        samples = self._sampled(lambda squares: polyval(squares, (1, *self.radial)))
        fits = [_fit(*samples, 3, degree) for degree in range(4)]
        above, below, miss = min(fits, key=lambda fit: max(fit[2] * max(self.focal), _CLOSE))
        refuse_beyond(miss * max(self.focal), "k4", "Have the program that made it undistort the photos")
        return {f"k{n}": value for n, value in enumerate([*above, *below], start=1)}

    def _sampled(self, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
        """Radii of rays out to the photo's furthest corner, or to where the lens folds back, and `factor`."""
        sides = np.maximum(np.abs(self.centre), np.abs(np.subtract(self.size, self.centre)))
        with np.errstate(all="ignore"):
            corner = np.hypot(*(sides / self.focal))
            radii = np.linspace(0, _REACH * corner, _REACH * _SAMPLES)
            moved = radii * factor(radii**2)
            ends = np.flatnonzero(~((np.diff(moved) > 0) & (moved[:-1] < corner)))
            radii = np.linspace(0, radii[ends[0] if len(ends) else -1], _SAMPLES)
            factors = factor(radii**2)
        if not (1e-6 < radii[-1] < 1e6 and (np.abs(factors) < 1e6).all()):
            raise ValueError("its distortion is that of no real lens")
        return radii, factors


def _fit(
    radii: np.ndarray, factors: np.ndarray, above: int, below: int
) -> tuple[list[float], list[float], float]:
    """A quotient of two polynomials of these degrees in the squared radius, and its largest miss in x / z."""
    squares, unit = radii**2, radii[-1] ** 2
    degrees = np.array([*range(1, above + 1), *range(1, below + 1)])
    columns = (squares[:, None] / unit) ** degrees
    columns[:, above:] *= -factors[:, None]
    found = np.linalg.lstsq(columns * radii[:, None], (factors - 1) * radii)[0] / unit**degrees
    top, bottom = found[:above].tolist(), found[above:].tolist()
    if polyval(1.5 * squares, (1, *bottom)).min() < 0.1:  # a pole in the photo, or just outside it
        return top, bottom, np.inf
    misses = radii * (polyval(squares, (1, *top)) / polyval(squares, (1, *bottom)) - factors)
    return top, bottom, float(np.abs(misses).max())


def refuse_beyond(error: float, terms: str, remedy: str) -> None:
    """Raise ValueError, or warn, if COLMAP's camera models miss these terms by up to `error` px."""
    if not error <= _USABLE:
        raise ValueError(f"its {terms} cannot be expressed, and would be missed by {error:.2g} px. {remedy}")
    if error > TOLERANCE:
        log.warning("COLMAP's camera models fit a calibration's %s only to %.2f px.", terms, error)


def lens_camera(model: str, size: Size, values: dict[str, float]) -> Camera:
    """Parameters that are not named are zero. Raises ValueError for what can be no camera."""
    if fault := camera_fault(camera := Camera.from_values(model, size, values)):
        raise ValueError(fault)
    return camera


def lens_values(camera: Camera) -> dict[str, float]:
    return camera.values
