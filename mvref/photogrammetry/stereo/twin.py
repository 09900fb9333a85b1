"""The alignment of surface patches in plain torch: the reference for the compiled one, and a training loss.

`align` is `photometric.align_patches`, and `fit_surfaces` is `surface_fit.fit_surfaces`. Here N patches are
each seen in V other views. Masks (N, V) take the place of rows, and every observation has a small map.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from mvref.models.unrolled import bilinear
from mvref.photogrammetry.stereo import photometric, surface_fit
from mvref.photogrammetry.stereo.photometric import AREA, HOPELESS, LAST_STEP, NOISE_FLOOR, SIDE
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surface_fit import INDEPENDENT_SAMPLES, WELL_FITTING
from mvref.photogrammetry.stereo.surfaces import PLANE_SIZE, determinants, plane_maps, surface_basis


class Views(NamedTuple):
    """As `photometric.Warps`, in pixels from the centre of each map."""

    maps: Tensor  # (N, V, S, S) in grey levels; S is odd
    centre: Tensor  # (N, V, 2)
    by_sample: Tensor  # (N, V, 2, 3)
    perspective: Tensor  # (N, V, 3)


class Fits(NamedTuple):
    shift: Tensor  # (N, V, 2)
    correlation: Tensor  # (N, V)
    information: Tensor  # (N, V, 2, 2)
    depth_weight: Tensor  # (N, V, AREA) each observation's part of `photometric.DepthEquations`
    depth_right_side: Tensor


class Layout(NamedTuple):
    places: Tensor  # (AREA, 2)
    window: Tensor  # (AREA,)
    blur: Tensor  # (SIDE, SIDE) along one axis
    basis: Tensor  # (AREA, B)
    settings: PatchSettings

    @classmethod
    def of(cls, settings: PatchSettings, like: Tensor) -> "Layout":
        compiled, blur = photometric.layout_of(settings), like.new_zeros(SIDE, SIDE)
        rows = like.new_tensor(compiled.across[:, :SIDE])
        for reach, taps in enumerate(rows, -(len(rows) // 2)):
            blur += torch.diag(taps[max(-reach, 0) : SIDE - max(reach, 0)], reach)
        places = torch.stack([like.new_tensor(compiled.x), like.new_tensor(compiled.y)], 1)
        return cls(places, like.new_tensor(compiled.window), blur, like.new_tensor(surface_basis()), settings)

    def blurred(self, patches: Tensor) -> Tensor:
        return (self.blur @ (patches.unflatten(-1, (SIDE, SIDE)) @ self.blur.T)).flatten(-2)


def cut(views: Views, shift: Tensor, depths: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Normalised patches (N, V, AREA) at `depths` (N, AREA), and whether each lies inside its map."""
    samples = torch.cat([layout.places.T.expand(len(depths), -1, -1), depths[:, None]], 1)  # (N, 3, AREA)
    offsets = torch.einsum("nvij,njs->nvis", views.by_sample, samples)
    offsets = offsets / (1 + views.perspective @ samples).clamp(min=0.01)[:, :, None]
    points = (views.centre + shift)[..., None] + offsets
    patches = bilinear(views.maps.flatten(0, 1)[:, None], points.flatten(0, 1).mT)
    patches = patches.view(*shift.shape[:2], AREA)

    detail = patches - layout.blurred(patches)
    patches = detail * (layout.blurred(detail.square()) + (photometric.CONTRAST_FLOOR / 256) ** 2).rsqrt()
    square = patches.square() @ layout.window
    inside = points.detach().abs().amax((-1, -2)) < views.maps.shape[-1] // 2
    return patches * (square[..., None] + 1e-8).rsqrt(), inside & (square > 1e-4)


def align(
    templates: Tensor, views: Views, surfaces: Tensor, shift: Tensor, steps: int, slack: float, layout: Layout
) -> Fits:
    """Gauss-Newton steps on each shift, for `templates` (N, AREA) on `surfaces` (N, B)."""
    down, across = torch.gradient(templates.unflatten(-1, (SIDE, SIDE)), dim=(1, 2))
    gradients = torch.stack([across, down], -1).flatten(1, 2)  # (N, AREA, 2)
    products = (gradients[..., None] * gradients[..., None, :]).flatten(2)
    affine = views.by_sample[..., :2] + views.by_sample[..., 2:] * surfaces[:, None, None, 1:PLANE_SIZE]
    to_samples, depths, fits = inverse(affine), surfaces @ layout.basis.T, None
    moving = torch.ones_like(shift[..., 0], dtype=torch.bool)
    parallax = (to_samples @ views.by_sample[..., 2:])[..., 0]
    by_depth = parallax @ gradients.mT
    for _ in range(steps):
        patches, usable = cut(views, shift, depths, layout)
        usable, residuals = usable & (determinants(affine) > 0), patches - templates[:, None]
        squares = residuals.square()
        misfit = squares @ layout.window
        excess = layout.blurred(squares) / (misfit[..., None] + NOISE_FLOOR) / layout.settings.outlier_misfit
        weights = layout.window / (1 + excess.square())
        noise = ((weights * squares).sum(-1) / weights.sum(-1) + NOISE_FLOOR)[..., None]
        hessian, prior = (weights @ products).unflatten(-1, (2, 2)), noise / slack**2
        gradient = (weights * residuals) @ gradients + prior * (to_samples @ shift[..., None])[..., 0]
        step = -(inverse(hessian + prior[..., None] * torch.eye(2).to(shift)) @ gradient[..., None])[..., 0]
        step = step.clamp(-SIDE, SIDE) * usable[..., None]

        correlation = torch.where(usable, 1 - misfit / 2, -1)
        weighted = weights * by_depth * ((correlation > HOPELESS)[..., None] / noise)
        new = Fits(
            shift + (affine @ step[..., None])[..., 0],
            correlation,
            hessian / noise[..., None],
            weighted * by_depth,
            -weighted * (residuals + step @ gradients.mT),
        )
        fits = new if fits is None else Fits(*(_where(moving, *pair) for pair in zip(new, fits, strict=True)))
        shift, moving = fits.shift, moving & (step.norm(dim=-1) >= LAST_STEP) & (correlation >= HOPELESS)
    assert fits is not None
    return fits


def step_surfaces(
    views: Views, surfaces: Tensor, fits: Fits, among: Tensor, relief: bool, layout: Layout
) -> tuple[Tensor, Tensor]:
    """The surfaces and shifts after a Gauss-Newton step on the observations `among`."""
    basis = layout.basis if relief else layout.basis[:, :PLANE_SIZE]
    size = basis.shape[1]
    weight, right_side = (INDEPENDENT_SAMPLES * (part * among[..., None]).sum(1) for part in fits[3:])
    hessians = (weight @ (basis[:, :, None] * basis[:, None]).flatten(1)).view(-1, size, size)
    gradients = right_side @ basis - F.pad(surfaces[:, PLANE_SIZE:size], (PLANE_SIZE, 0))
    prior = torch.diag(surfaces.new_tensor([1e-3] + [1.0] * (size - 1)))
    steps = torch.linalg.solve_ex(hessians + prior, gradients)[0]

    by_depth = views.by_sample[..., 2]
    trust = fits.information.diagonal(0, -1, -2).sum(-1) * (among & (fits.correlation > WELL_FITTING))
    change = (trust * (by_depth * fits.shift).sum(-1)).sum(1, keepdim=True)
    change = change / ((trust * by_depth.square().sum(-1)).sum(1, keepdim=True) + 1e-3)
    steps = F.pad(steps + F.pad(change, (0, size - 1)), (0, surfaces.shape[1] - size))
    return surfaces + steps, fits.shift - by_depth * change[:, None]


def fit_surfaces(
    templates: Tensor, views: Views, slopes: Tensor, near: Tensor, among: Tensor, layout: Layout
) -> tuple[Tensor, Fits, Tensor]:
    """The surfaces, their last fits, and which of those are good. Planes are fitted in the `near` views."""
    settings, shift = layout.settings, torch.zeros_like(views.centre)
    surfaces = F.pad(slopes, (1, layout.basis.shape[1] - PLANE_SIZE))
    with torch.no_grad():  # the reliefs' steps fit the planes again
        for _ in range(settings.plane_steps):
            fits = align(templates, views, surfaces, shift, 1, settings.plane_freedom, layout)
            surfaces, moved = step_surfaces(views, surfaces, fits, near, False, layout)
            shift = _where(near, moved, shift)
        first, *later, last = surface_fit.least_correlations(settings)
        affine = plane_maps(views, surfaces)[1]
        stretch = settings.most_stretch + 1 / settings.most_stretch
        among = among & (affine.square().sum((-1, -2)) < stretch * determinants(affine))
        among = among & (near & (fits.correlation > first)).any(1, keepdim=True)
    for least in later:
        fits = align(templates, views, surfaces, shift, 1, settings.relief_freedom, layout)
        surfaces, moved = step_surfaces(views, surfaces, fits, among, True, layout)
        among = among & (fits.correlation > least)
        shift = _where(among, moved, 0 * shift)
    fits = align(templates, views, surfaces, shift, surface_fit.LAST_ITERATIONS, torch.inf, layout)
    return surfaces, fits, among & (fits.correlation > last)


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of (..., 2, 2). They stay finite for singular or mirroring ones, as do gradients."""
    (a, b), (c, d) = (row.unbind(-1) for row in matrices.unbind(-2))
    adjugate = torch.stack([d, -b, -c, a], -1).unflatten(-1, (2, 2))
    return adjugate / determinants(matrices).clamp(min=1e-6)[..., None, None]


def _where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(mask.view(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)
