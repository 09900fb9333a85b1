"""Compiled projections for the usual camera models. pycolmap's hold the interpreter's lock, have no
derivatives, and end at 90 degrees from the axis, beyond which its fisheyes' rays are wrong.

`terms` lists `POLYNOMIAL_TERMS`. `max_angle` is how far from its axis a fisheye sees, in radians, and 0 for a
perspective camera. Pixels are in the convention of cx and cy. `jacobian` is empty if it is not wanted.
"""

import numpy as np

from mvref.compiled import inner_kernel, step

POLYNOMIAL_TERMS = ("fx", "fy", "cx", "cy", "k1", "k2", "k3", "k4", "p1", "p2", "sx1", "sy1")
_LEAST_DEPTH = float(np.finfo(float).eps)  # COLMAP's
_ITERATIONS, _CONVERGED = 100, 1e-20  # of Newton's method; a squared step


@step
def _distort(terms: np.ndarray, u: float, v: float) -> tuple[float, float, float, float, float, float]:
    """The distorted (u, v), then its 2 x 2 derivative by rows."""
    k1, k2, k3, k4, p1, p2 = terms[4], terms[5], terms[6], terms[7], terms[8], terms[9]
    r2, sx, sy = u * u + v * v, terms[10], terms[11]
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4)))
    slope = 2 * k1 + r2 * (4 * k2 + r2 * (6 * k3 + r2 * 8 * k4))
    mixed = slope * u * v + 2 * p1 * u + 2 * p2 * v
    return (
        u * radial + 2 * p1 * u * v + p2 * (r2 + 2 * u * u) + sx * r2,
        v * radial + 2 * p2 * u * v + p1 * (r2 + 2 * v * v) + sy * r2,
        radial + slope * u * u + 2 * p1 * v + 6 * p2 * u + 2 * sx * u,
        mixed + 2 * sx * v,
        mixed + 2 * sy * u,
        radial + slope * v * v + 2 * p2 * u + 6 * p1 * v + 2 * sy * v,
    )


@step
def _flatten(x: float, y: float, z: float, max_angle: float) -> tuple[float, float, float]:
    """s with (u, v) = s (x, y); its derivative by x, over x; and its derivative by z."""
    r2 = x * x + y * y
    if max_angle == 0 or r2 < 1e-12 * z * z:
        s = 1 / z if z >= _LEAST_DEPTH else np.nan
        return s, 0.0, -s * s
    angle = np.arctan2(np.sqrt(r2), z)
    s = angle / np.sqrt(r2) if angle <= max_angle else np.nan
    return s, (z / (r2 + z * z) - s) / r2, -1 / (r2 + z * z)


@inner_kernel
def project_polynomial(
    terms: np.ndarray, max_angle: float, points: np.ndarray, pixels: np.ndarray, jacobian: np.ndarray
) -> None:
    for n in range(len(points)):
        x, y = points[n, 0], points[n, 1]
        s, by_xy, by_z = _flatten(x, y, points[n, 2], max_angle)
        u, v, uu, uv, vu, vv = _distort(terms, s * x, s * y)
        pixels[n, 0], pixels[n, 1] = terms[0] * u + terms[2], terms[1] * v + terms[3]
        if len(jacobian):
            for axis, by_u, by_v in ((0, uu, uv), (1, vu, vv)):
                by_s = by_u * x + by_v * y
                jacobian[n, axis, 0] = terms[axis] * (by_u * s + by_s * by_xy * x)
                jacobian[n, axis, 1] = terms[axis] * (by_v * s + by_s * by_xy * y)
                jacobian[n, axis, 2] = terms[axis] * by_s * by_z


@inner_kernel
def undistort_polynomial(terms: np.ndarray, pixels: np.ndarray, plane: np.ndarray) -> None:
    """Fill `plane` with each pixel's (u, v) before distortion; NaN where there is none."""
    for n in range(len(pixels)):
        goal_u, goal_v = (pixels[n, 0] - terms[2]) / terms[0], (pixels[n, 1] - terms[3]) / terms[1]
        u, v, plane[n, 0], plane[n, 1] = goal_u, goal_v, np.nan, np.nan
        for _ in range(_ITERATIONS):
            now_u, now_v, uu, uv, vu, vv = _distort(terms, u, v)
            du = (vv * (goal_u - now_u) - uv * (goal_v - now_v)) / (uu * vv - uv * vu)
            dv = (uu * (goal_v - now_v) - vu * (goal_u - now_u)) / (uu * vv - uv * vu)
            if not du * du + dv * dv > _CONVERGED:
                plane[n, 0], plane[n, 1] = u + du, v + dv
                break
            # COLMAP's trust region, which keeps the steps from leaping over a fold
            share = min(1.0, 0.1 * np.sqrt(max(1.0, u * u + v * v) / (du * du + dv * dv)))
            u, v = u + share * du, v + share * dv


@inner_kernel
def project_sphere(terms: np.ndarray, points: np.ndarray, pixels: np.ndarray, jacobian: np.ndarray) -> None:
    """Longitude and latitude, scaled by fx and fy. The derivative is NaN at the poles."""
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        level = np.sqrt(x * x + z * z)
        pixels[n, 0] = terms[0] * np.arctan2(x, z) + terms[2]
        pixels[n, 1] = terms[1] * np.arctan2(y, level) + terms[3]
        if len(jacobian):
            across, down, out = terms[0] / level**2, terms[1] / (level * (level**2 + y * y)), jacobian[n]
            out[0, 0], out[0, 1], out[0, 2] = across * z, 0.0, -across * x
            out[1, 0], out[1, 1], out[1, 2] = -down * x * y, down * level**2, -down * z * y
