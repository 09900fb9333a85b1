"""Fitting each patch's surface and each observation's shift alternately, and making tracks of them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, rows_by_label
from mvref.photogrammetry.stereo import photometric, surfaces
from mvref.photogrammetry.stereo.photometric import AREA, SIDE, Fits, Scratch, Warps
from mvref.photogrammetry.stereo.photos import Photos
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surfaces import PLANE_SIZE, Patches, determinants, plane_maps
from mvref.resolution import rescale_points

INDEPENDENT_SAMPLES = 33  # that a patch is worth, since the errors of neighbouring samples go together
WELL_FITTING = 0.4  # the correlation from which a shift says something of the depth
LAST_ITERATIONS = 4
_LEAST_SCALE = 0.45  # of an observation, in pixels of level 0 for each pixel of the patch's level 0
_SYMMETRIC = [0, 1, 1, 2]  # from xx, xy and yy to a flat 2 x 2 matrix

Array = TypeVar("Array")


class Observed(NamedTuple, Generic[Array]):
    """How M observations of N patches have fitted, from which a network tells how far to trust them."""

    correlation: Array  # (M,)
    information: Array  # (M, 2, 2)
    affine: Array  # (M, 2, 2) from samples to pixels of the level that was read
    parallax: Array  # (M, 2) samples for a unit of depth
    surfaces: Array  # (N, B)
    patch: Array  # (M,)


Weigh = Callable[[Observed[np.ndarray]], np.ndarray]  # factors (N + M,) on the standard deviations


class SurfaceFit:
    """The surfaces of one photo's patches, and their shifts in others. `rows` number observations."""

    def __init__(
        self,
        patches: Patches,
        slopes: np.ndarray,
        covisible: np.ndarray,
        cameras: CameraSet,
        photos: Photos,
        settings: PatchSettings,
    ) -> None:
        self.patches, self.cameras, self.photos, self.settings = patches, cameras, photos, settings
        self.basis, self.scratch = surfaces.surface_basis(), Scratch.new()
        self.layout = photometric.layout_of(settings)
        self.surfaces = np.zeros((len(patches), self.basis.shape[1]))
        self.surfaces[:, 1:PLANE_SIZE] = slopes
        self.warps, self.images = patches.warps(covisible, cameras, photos)
        count = len(self.images)
        self.fits = Fits(np.zeros((count, 2)), np.full(count, -1.0), np.zeros((count, 3)))
        self.equations = photometric.DepthEquations(*np.zeros((2, len(patches), AREA), np.float32))

        values, warps = np.zeros((len(patches), AREA), np.float32), patches.own_warps(patches.level)
        photometric.cut_templates(photos[patches.image].pyramid, warps, self.layout, self.scratch, values)
        down, across = (np.asarray(np.gradient(values.reshape(-1, SIDE, SIDE), axis=k)) for k in (1, 2))
        self.templates = photometric.Templates(values, across.reshape(-1, AREA), down.reshape(-1, AREA))

    def align(self, rows: np.ndarray, iterations: int, freedom: float) -> None:
        depths = self.surfaces.astype(np.float32) @ self.basis.T
        slopes = self.surfaces[:, 1:PLANE_SIZE].copy()
        self.equations.weight[:], self.equations.right_side[:] = 0, 0
        inputs = self.templates, depths, slopes, self.layout, iterations, freedom
        outputs = self.scratch, self.fits, self.equations
        for other, some in rows_by_label(self.images[rows]):
            photometric.align_patches(self.photos[other].pyramid, self.warps, rows[some], *inputs, *outputs)

    def fitting(self, rows: np.ndarray, correlation: float) -> np.ndarray:
        return rows[self.fits.correlation[rows] > correlation]

    def step_surfaces(self, rows: np.ndarray, relief: bool) -> None:
        """A Gauss-Newton step from the last alignment, which was of `rows`."""
        basis = self.basis if relief else self.basis[:, :PLANE_SIZE]
        size, count = basis.shape[1], len(self.patches)
        products = (basis[:, :, None] * basis[:, None]).reshape(AREA, -1)
        hessians = INDEPENDENT_SAMPLES * (self.equations.weight @ products).reshape(-1, size, size)
        gradients = INDEPENDENT_SAMPLES * (self.equations.right_side @ basis).astype(float)
        gradients[:, PLANE_SIZE:] -= self.surfaces[:, PLANE_SIZE:size]
        prior = np.diag([1e-3] + [1.0] * (size - 1))  # it only damps the plane, and holds the relief at zero
        self.surfaces[:, :size] += np.linalg.solve(hessians + prior, gradients[:, :, None])[:, :, 0]

        # The part of the shifts that a change of depth accounts for becomes that change.
        patch, by_depth = self.warps.patch[rows], self.warps.by_sample[rows, :, 2]
        shift = self.fits.shift[rows]
        weight = self.fits.information[rows, ::2].sum(axis=1) * (self.fits.correlation[rows] > WELL_FITTING)
        change = np.bincount(patch, weight * (by_depth * shift).sum(axis=1), count)
        change = change / (np.bincount(patch, weight * np.square(by_depth).sum(axis=1), count) + 1e-3)
        self.surfaces[:, 0] += change
        self.fits.shift[rows] -= by_depth * change[patch, None]

    def plausible(self, patches: np.ndarray) -> np.ndarray:
        """The observations of the numbered patches that are not too oblique, too small or masked."""
        centres, affine = plane_maps(self.warps, self.surfaces)
        area, square = determinants(affine), np.square(affine).sum(axis=(1, 2))
        stretch = self.settings.most_stretch
        good = np.isin(self.warps.patch, patches) & (square < (stretch + 1 / stretch) * area)
        good &= area > (_LEAST_SCALE * 2**self.patches.level) ** 2
        for other, some in rows_by_label(self.images):
            good[some] &= self.photos[other].is_clear(centres[some], SIDE / 2 * np.sqrt(square[some] / 2))
        self.warps.level[:] = surfaces.reading_levels(np.nan_to_num(affine))
        return np.flatnonzero(good)

    def tracks(self, rows: np.ndarray, least: int, weigh: Weigh | None = None) -> Tracks:
        """The tracks of `rows` with at least `least` observations. Each starts in its source photo."""
        patches, count = self.patches, len(self.patches)
        warps, shift = Warps(*(column[rows] for column in self.warps)), self.fits.shift[rows]
        centres, affine = plane_maps(warps, self.surfaces)
        close = np.hypot(*np.einsum("nij,nj->in", inverses(affine), shift)) < self.settings.farthest_shift

        # The patch's source photo is as noisy as the others, so the point may slip there too.
        information = INDEPENDENT_SAMPLES * self.fits.information[rows]
        sums = np.column_stack([np.bincount(warps.patch, column, count) for column in information.T])
        mean = sums / np.maximum(np.bincount(warps.patch, minlength=count), 1)[:, None]
        information = np.concatenate([mean, information])[:, _SYMMETRIC].reshape(-1, 2, 2) + 1e-3 * np.eye(2)
        covariance = inverses(information) + self.settings.shift_floor**2 * np.eye(2)
        if weigh is not None:
            observed = Observed(
                self.fits.correlation[rows],
                self.fits.information[rows][:, _SYMMETRIC].reshape(-1, 2, 2),
                affine / 2.0 ** warps.level[:, None, None],
                np.einsum("nij,nj->ni", inverses(affine), warps.by_sample[:, :, 2]),
                self.surfaces,
                warps.patch,
            )
            covariance *= np.square(weigh(observed))[:, None, None]

        point_of = np.concatenate([np.arange(count), warps.patch])
        image_of = np.concatenate([np.full(count, patches.image), self.images[rows]])
        zooms = self.photos.zooms[image_of]
        pixels = rescale_points(np.concatenate([patches.centres, centres + shift]), 1 / zooms)
        affine = np.concatenate([np.tile(2.0**patches.level * np.eye(2), (count, 1, 1)), affine])
        whitening = whitenings(covariance) @ inverses(affine / zooms[:, :, None])
        points = self.cameras[patches.image].to_world(patches.points_at(self.surfaces[:, 0]))

        order = np.argsort(point_of, kind="stable")
        tracks = Tracks(points, *(column[order] for column in (point_of, image_of, pixels, whitening)))
        return tracks.select(np.concatenate([np.ones(count, bool), close])[order], least)


def fit_surfaces(fit: SurfaceFit, relief: bool) -> np.ndarray:
    """Fit planes in the nearest views, reliefs in all, and then the shifts alone. The rows that fit."""
    settings, rows = fit.settings, surfaces.nearest_views(fit.warps)
    for _ in range(settings.plane_steps):
        fit.align(rows, iterations=1, freedom=settings.plane_freedom)
        fit.step_surfaces(rows, relief=False)

    first, *later, last = least_correlations(settings)
    rows = fit.plausible(fit.warps.patch[fit.fitting(rows, first)])
    for least in later:
        fit.align(rows, iterations=1, freedom=settings.relief_freedom)
        fit.step_surfaces(rows, relief)
        rows = fit.fitting(rows, least)

    fit.align(rows, LAST_ITERATIONS, freedom=np.inf)
    return fit.fitting(rows, last)


def least_correlations(settings: PatchSettings) -> list[float]:
    """What an observation needs to stay: after the planes, each step of the reliefs, and in the end."""
    slacks = 0.2, *np.linspace(0.3, 0.15, settings.relief_steps), 0
    return [settings.least_correlation - slack for slack in slacks]


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses of (N, 2, 2); not finite for a singular one."""
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)


def whitenings(covariances: np.ndarray) -> np.ndarray:
    """For each C of (N, 2, 2), a W with W C W' = I: the inverse of its Cholesky factor."""
    first = np.sqrt(covariances[:, 0, 0])
    below = covariances[:, 1, 0] / first
    second = np.sqrt(covariances[:, 1, 1] - below**2)
    return np.array([[1 / first, 0 * first], [-below / (first * second), 1 / second]]).transpose(2, 0, 1)
