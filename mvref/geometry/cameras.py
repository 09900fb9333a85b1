"""The one camera type. Its models are COLMAP's, and `camera_models` has their table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from mvref.colmap_api import COLMAP_4, pycolmap
from mvref.geometry import projection
from mvref.geometry.camera_models import (
    FISHEYE_FAMILY,
    PERSPECTIVE_FAMILY,
    SPHERICAL,
    TERMS,
    is_fisheye,
    parameter_names,
)
from mvref.resolution import Size, rescale_points

PIXEL_CENTRE = 0.5  # where COLMAP puts the centre of the first pixel, which is 0 everywhere in mvref
_STEP = 1e-7  # of finite differences, as a share of a point's distance
_FISHEYE_ANGLES = np.radians(np.arange(0.5, 115, 0.5))  # from the axis; no fisheye is followed further


@dataclass(frozen=True)
class Camera:
    """Intrinsics and an image size. Pixels are (x, y), with the centre of the first one at (0, 0).

    In the camera's frame x points right, y down and z forward.
    """

    model: str  # COLMAP's name for it
    size: Size
    params: tuple[float, ...]  # as COLMAP stores them: in COLMAP's pixels, and in its order

    @classmethod
    def from_colmap(cls, camera: pycolmap.Camera) -> "Camera":
        return cls(camera.model.name, (camera.width, camera.height), tuple(camera.params.tolist()))

    @classmethod
    def from_matrix(cls, matrix: np.ndarray, size: Size) -> "Camera":
        """A pinhole camera from its 3 x 3 calibration matrix, in mvref's pixels."""
        (fx, _, cx), (_, fy, cy) = np.asarray(matrix, float)[:2].tolist()
        return cls("PINHOLE", size, (fx, fy, cx + PIXEL_CENTRE, cy + PIXEL_CENTRE))

    @classmethod
    def from_values(cls, model: str, size: Size, values: Mapping[str, float]) -> "Camera":
        """A camera from its parameters by name. Those not named are zero."""
        return cls(model, size, tuple(float(values.get(name, 0)) for name in parameter_names(model)))

    @classmethod
    def centred(cls, model: str, size: Size, focal_length: float) -> "Camera":
        """A camera with a central principal point and no distortion."""
        create = pycolmap.Camera.create_from_model_id if COLMAP_4 else pycolmap.Camera.create
        return cls.from_colmap(create(1, pycolmap.CameraModelId.__members__[model], focal_length, *size))

    def to_colmap(self, camera_id: int | None = None) -> pycolmap.Camera:
        width, height = self.size
        camera = pycolmap.Camera(
            model=self.model, width=width, height=height, params=self.params, has_prior_focal_length=True
        )
        if camera_id is not None:
            camera.camera_id = camera_id
        return camera

    @property
    def is_spherical(self) -> bool:
        """Whether it is an equirectangular 360-degree camera, which has nothing to calibrate."""
        return self.model == SPHERICAL

    @property
    def is_fisheye(self) -> bool:
        return is_fisheye(self.model)

    @property
    def is_perspective(self) -> bool:
        """Whether all that it sees is in front of it, so that the plane z = 1 serves."""
        return not (self.is_spherical or self.is_fisheye)

    @cached_property
    def values(self) -> dict[str, float]:
        """The parameters by name. `f`, `fx`, `fy`, `cx`, `cy`, `k` and `k1` are there for every model."""
        named = dict(zip(parameter_names(self.model), self.params, strict=True))
        if self.is_spherical:  # pixels to a radian
            width, height = self.params
            named |= {"fx": width / (2 * np.pi), "fy": height / np.pi, "cx": width / 2, "cy": height / 2}
        fx, fy = (named["f"], named["f"]) if "f" in named else (named["fx"], named["fy"])
        radial = named.get("k", named.get("k1", 0.0))
        return {"f": (fx + fy) / 2, "fx": fx, "fy": fy, "k": radial, "k1": radial} | named

    @property
    def focal_length(self) -> float:
        """In pixels; the mean of the two axes. For a spherical camera, pixels to a radian."""
        return float(self.values["f"])

    @property
    def matrix(self) -> np.ndarray:
        """The 3 x 3 calibration matrix in mvref's pixels, which leaves out distortion."""
        fx, fy, cx, cy = self._terms[:4]
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])

    @cached_property
    def _colmap(self) -> pycolmap.Camera:
        return self.to_colmap()

    @cached_property
    def _terms(self) -> np.ndarray:
        terms = np.array([self.values.get(name, 0) for name in projection.POLYNOMIAL_TERMS], float)
        terms[2:4] -= PIXEL_CENTRE
        return terms

    @property
    def _is_polynomial(self) -> bool:
        return self.model in PERSPECTIVE_FAMILY or self.model in FISHEYE_FAMILY

    @cached_property
    def _max_angle(self) -> float:
        """For a fisheye, the angle at which its polynomial folds back into the image; else 0."""
        if not self.is_fisheye:
            return 0.0
        rises = polyval(_FISHEYE_ANGLES**2, [1, *self._terms[4:8] * (3, 5, 7, 9)]) > 0
        return float(_FISHEYE_ANGLES[-1 if rises.all() else rises.argmin()])

    def project(self, points: np.ndarray) -> np.ndarray:
        """The pixels (N, 2) of points (N, 3) in the camera's frame; NaN for directions that it cannot see."""
        return self._project(_rows(points, 3), np.empty((0, 2, 3)))

    def project_with_jacobian(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`project`, and its derivative (N, 2, 3)."""
        jacobian = np.empty((len(points), 2, 3))
        return self._project(_rows(points, 3), jacobian), jacobian

    def _project(self, points: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        pixels = np.empty((len(points), 2))
        if self._is_polynomial:
            projection.project_polynomial(self._terms, self._max_angle, points, pixels, jacobian)
        elif self.is_spherical:
            projection.project_sphere(self._terms, points, pixels, jacobian)
        elif len(points):
            pixels = self._colmap.img_from_cam(points) - PIXEL_CENTRE
            steps = _STEP * np.linalg.norm(points, axis=1, keepdims=True)
            for axis in range(3 if len(jacobian) else 0):
                jacobian[:, :, axis] = (self.project(points + steps * np.eye(3)[axis]) - pixels) / steps
        return pixels

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """The points (N, 3) at depth 1, in the sense of `depths`, that pixels (N, 2) show; else NaN."""
        pixels, rays = _rows(pixels, 2), np.ones((len(pixels), 3))
        if self.is_spherical:
            longitude, latitude = ((pixels - self._terms[2:4]) / self._terms[:2]).T
            level = np.cos(latitude)
            return np.column_stack([level * np.sin(longitude), np.sin(latitude), level * np.cos(longitude)])
        if self._is_polynomial:
            projection.undistort_polynomial(self._terms, pixels, rays)
            if self.is_fisheye:
                angles = np.hypot(rays[:, :1], rays[:, 1:2])
                angles[angles > self._max_angle] = np.nan
                return np.hstack([rays[:, :2] * np.sinc(angles / np.pi), np.cos(angles)])
        elif len(pixels):
            rays[:, :2] = self._colmap.cam_from_img(pixels + PIXEL_CENTRE)
            if self.is_fisheye:  # pycolmap's rays are wrong beyond 90 degrees
                rays[~(np.abs(self.project(rays) - pixels).max(axis=1) < 1)] = np.nan
                return _unit(rays)
        return rays

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The depths (N,) of points in its frame: z for a perspective camera, else their distances."""
        return points[..., 2] if self.is_perspective else np.linalg.norm(points, axis=-1)

    def bearings(self, pixels: np.ndarray) -> np.ndarray:
        """The unit directions (N, 3) that pixels (N, 2) show; NaN where the model has no inverse."""
        return _unit(self.rays(pixels)) if self.is_perspective else self.rays(pixels)

    def unproject(self, pixels: np.ndarray) -> np.ndarray:
        """The points (N, 3) at z = 1 that pixels (N, 2) show; NaN also from 90 degrees off the axis."""
        rays = self.rays(pixels)
        return rays if self.is_perspective else rays / np.where(rays[:, 2:] > 0, rays[:, 2:], np.nan)

    def difference(self, pixels: np.ndarray, others: np.ndarray) -> np.ndarray:
        """`pixels - others` (..., 2), the short way round the seam of a 360-degree photo."""
        difference = np.subtract(pixels, others, dtype=float)
        if self.is_spherical:
            difference[..., 0] -= self.size[0] * np.round(difference[..., 0] / self.size[0])
        return difference

    def shows(self, pixels: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Whether each pixel is inside the image, by at least `margin`. A seam is no edge."""
        (x, y), (width, height) = pixels.T, self.size
        across = np.isfinite(x) if self.is_spherical else (x >= margin) & (x <= width - 1 - margin)
        return across & (y >= margin) & (y <= height - 1 - margin)

    def resized(self, size: Size) -> "Camera":
        """The camera of the same photo at another size. A single focal length takes the mean factor."""
        if tuple(size) == tuple(self.size):
            return self
        camera = self.to_colmap()
        camera.rescale(*size)
        return Camera.from_colmap(camera)

    def converted(self, model: str) -> "Camera":
        """The same camera in another model of its family, less the terms which that lacks."""
        return self if model == self.model else Camera.from_values(model, self.size, self.values)

    def with_params(self, params: np.ndarray) -> "Camera":
        return replace(self, params=tuple(np.asarray(params, float).tolist()))

    def zoomed(self, factor: float) -> "Camera":
        is_focal = np.isin(parameter_names(self.model), TERMS["focal"])
        return self.with_params(np.where(is_focal, factor, 1) * self.params)

    def resize_pixels(self, pixels: np.ndarray, size: Size) -> np.ndarray:
        """Pixels of this camera as pixels of the same photo at another size."""
        return rescale_points(pixels, np.divide(size, self.size))


@dataclass(frozen=True)
class PosedCamera:
    camera: Camera
    cam_from_world: np.ndarray  # (3, 4)

    @classmethod
    def from_colmap(cls, image: pycolmap.Image) -> "PosedCamera":
        assert image.camera is not None, "the image must belong to a model"
        return cls(Camera.from_colmap(image.camera), image.cam_from_world().matrix())

    @property
    def rotation(self) -> np.ndarray:
        return self.cam_from_world[:, :3]

    @property
    def centre(self) -> np.ndarray:
        return -self.rotation.T @ self.cam_from_world[:, 3]

    def to_camera(self, points: np.ndarray) -> np.ndarray:
        """World points (N, 3) in the camera's frame."""
        return points @ self.rotation.T + self.cam_from_world[:, 3]

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return (points - self.cam_from_world[:, 3]) @ self.rotation

    def project(self, points: np.ndarray) -> np.ndarray:
        """The pixels (N, 2) of world points (N, 3); NaN for directions that the camera cannot see."""
        return self.camera.project(self.to_camera(points))

    def lift(self, pixels: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The world points (N, 3) that pixels show at the given z."""
        return self.to_world(self.camera.unproject(pixels) * depths[:, None])


def _rows(values: np.ndarray, width: int) -> np.ndarray:
    return np.require(values, float, ("C", "W")).reshape(len(values), width)


def _unit(rays: np.ndarray) -> np.ndarray:
    return rays / np.sqrt(np.einsum("ni,ni->n", rays, rays))[:, None]
