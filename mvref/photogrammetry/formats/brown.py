"""Brown's distortion, as most programs store it, and the way between it and COLMAP's camera models.

A calibration's values have the names and the pixels of COLMAP's parameters, but k1 to k4 are those of one
polynomial. COLMAP has none beyond k3, and few other programs have its quotient. One is fitted to the other.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
from numpy.polynomial.polynomial import polyval

from mvref.geometry.camera_models import PERSPECTIVE_FAMILY, parameter_names
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model_records import camera_fault
from mvref.resolution import Size

PERSPECTIVE_MODELS = (*PERSPECTIVE_FAMILY, "FULL_OPENCV")
TOLERANCE = 0.1  # px, anywhere in the photo, by which a camera may differ from the one that it stands for
_USABLE = 0.35  # px; a camera that comes this near is used, with a warning
_CLOSE = 0.01  # px; a simpler camera that comes this near is preferred
_SAMPLES = 200
_REACH = 3  # times the corner's radius: how far out its ray is looked for
_RADIAL = ("k1", "k2", "k3", "k4", "k5", "k6")

log = logging.getLogger(__name__)


def checked_camera(model: str, size: Size, values: Mapping[str, float]) -> Camera:
    """A camera whose other parameters are zero. Raises ValueError for what can be no camera."""
    if fault := camera_fault(camera := Camera.from_values(model, size, values)):
        raise ValueError(fault)
    return camera


def perspective_camera(size: Size, values: Mapping[str, float]) -> Camera:
    """The simplest of COLMAP's cameras, if the distortion acts on x / z and y / z. Raises ValueError."""
    pinhole, values = checked_camera("PINHOLE", size, values), dict(values)
    if values.get("k4"):
        samples = _sampled(pinhole, lambda squares: _polynomial(squares, values))
        fits = [_fit(*samples, 3, degree) for degree in range(4)]
        terms, error = min(fits, key=lambda fit: max(fit[1], _CLOSE))
        refuse_beyond(error, "k4", "Have the program that made it undistort the photos")
        values |= {"k4": 0.0} | terms
    needed = {name for name in (*_RADIAL, "p1", "p2") if values.get(name)}
    needed |= set() if values["fx"] == values["fy"] else {"fx"}
    offered = {m: {"k1" if n == "k" else n for n in parameter_names(m)} for m in PERSPECTIVE_MODELS}
    model = next(model for model, names in offered.items() if needed <= names)
    return checked_camera(model, size, values | {"f": values["fx"], "k": values.get("k1", 0.0)})


def fisheye_camera(size: Size, values: Mapping[str, float]) -> Camera:
    """COLMAP's fisheye, if the distortion acts on the angle from the axis."""
    model = "THIN_PRISM_FISHEYE" if values["p1"] or values["p2"] else "OPENCV_FISHEYE"
    return checked_camera(model, size, values)


def equisolid_camera(size: Size, values: Mapping[str, float]) -> Camera:
    """COLMAP's nearest fisheye, if the distortion acts on 2 sin(angle / 2)."""

    def factor(squares: np.ndarray) -> np.ndarray:
        shrinkage = np.sinc(np.sqrt(squares) / (2 * np.pi))
        return shrinkage * _polynomial(squares * shrinkage**2, values)

    focal, angles, factors = _sampled(checked_camera("PINHOLE", size, values), factor, np.pi / 2)
    (radial, error), p1, p2 = _fit(focal, angles, factors, 4, 0), values["p1"], values["p2"]
    chords = (2 * np.sin(angles / 2)) ** 2  # the tangential terms grow as these, and COLMAP's as angles^2
    share = np.average(chords[1:] / angles[1:] ** 2, weights=angles[1:] ** 4)
    error += 3 * focal * np.hypot(p1, p2) * np.abs(share * angles**2 - chords).max()
    remedy = "In Metashape, make the camera type an equidistant fisheye and optimise the cameras"
    refuse_beyond(error, "equisolid distortion", remedy)
    return fisheye_camera(size, {**values, **radial, "p1": share * p1, "p2": share * p2})


def brown_values(camera: Camera, degree: int) -> tuple[dict[str, float], float]:
    """A camera's values with `degree` radial terms, 0 by default, and their largest error in px."""
    values, error = defaultdict(float, camera.values), 0.0
    if camera.model == "FULL_OPENCV" and any(values[name] for name in _RADIAL[3:]):
        above, below = ([1, *(values[name] for name in names)] for names in (_RADIAL[:3], _RADIAL[3:]))
        samples = _sampled(camera, lambda squares: polyval(squares, above) / polyval(squares, below))
        radial, error = _fit(*samples, degree, 0)
        values |= dict.fromkeys(_RADIAL, 0.0) | radial
    return values, error


def refuse_beyond(error: float, terms: str, remedy: str) -> None:
    """Raise ValueError, or warn, if COLMAP's camera models are off by up to `error` px for these terms."""
    if not error <= _USABLE:
        raise ValueError(f"its {terms} cannot be expressed, and would be missed by {error:.2g} px. {remedy}")
    if error > TOLERANCE:
        log.warning("COLMAP's camera models fit a calibration's %s only to %.2f px.", terms, error)


def _polynomial(squares: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
    return polyval(squares, [1, *(values.get(name, 0.0) for name in _RADIAL[:4])])


def _sampled(
    camera: Camera, factor: Callable[[np.ndarray], np.ndarray], most: float = np.inf
) -> tuple[float, np.ndarray, np.ndarray]:
    """The focal length, radii out to the furthest corner or to a fold, and `factor` of their squares."""
    focal, centre = np.array([camera.values[name] for name in ("fx", "fy", "cx", "cy")]).reshape(2, 2)
    with np.errstate(all="ignore"):
        corner = np.hypot(*(np.maximum(np.abs(centre), np.abs(camera.size - centre)) / focal))
        radii = np.linspace(0, _REACH * corner, _REACH * _SAMPLES)
        moved = radii * factor(radii**2)
        ends = np.flatnonzero(~((np.diff(moved) > 0) & (moved[:-1] < corner)))
        radii = np.linspace(0, min(radii[ends[0] if len(ends) else -1], most), _SAMPLES)
        factors = factor(radii**2)
    if not (1e-6 < radii[-1] < 1e6 and (np.abs(factors) < 1e6).all()):
        raise ValueError("its distortion is that of no real lens")
    return focal.max(), radii, factors


def _fit(
    focal: float, radii: np.ndarray, factors: np.ndarray, above: int, below: int
) -> tuple[dict[str, float], float]:
    """The terms of a quotient of polynomials of these degrees in the squared radius, and its error in px."""
    squares, unit = radii**2, radii[-1] ** 2
    degrees = np.array([*range(1, above + 1), *range(1, below + 1)])
    columns = (squares[:, None] / unit) ** degrees
    columns[:, above:] *= -factors[:, None]
    found = (np.linalg.lstsq(columns * radii[:, None], (factors - 1) * radii)[0] / unit**degrees).tolist()
    top, bottom, terms = (1, *found[:above]), (1, *found[above:]), dict(zip(_RADIAL, found, strict=False))
    if polyval(1.5 * squares, bottom).min() < 0.1:  # a pole in the photo, or just outside it
        return terms, np.inf
    return terms, focal * np.abs(radii * (polyval(squares, top) / polyval(squares, bottom) - factors)).max()
