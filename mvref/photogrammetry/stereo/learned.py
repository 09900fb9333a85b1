"""A very small network for cameras: features to align surface patches on, and a weight for each observation.

It is trained through the whole alignment and a step of the adjustment, on the samples of `data.views`.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mvref.errors import InputError
from mvref.io.outputs.cache import file_digest
from mvref.models.base import Batch, Model
from mvref.models.devices import choose_device, one_thread_inference, running_on
from mvref.models.headers import read_chosen
from mvref.models.storage import load_model
from mvref.options import Options
from mvref.photogrammetry.adjustment.differentiable import adjustment_step
from mvref.photogrammetry.stereo import twin
from mvref.photogrammetry.stereo.photometric import AREA
from mvref.photogrammetry.stereo.settings import PatchSettings
from mvref.photogrammetry.stereo.surface_fit import INDEPENDENT_SAMPLES, Observed
from mvref.photogrammetry.stereo.surfaces import PLANE_SIZE, determinants, plane_maps

_CLUES = 8
_TAIL = 3.0  # degrees of freedom of the Student's t that residuals are taken to follow
_STRIP_PIXELS = {"cpu": 30_000}  # small enough for a core's cache


class LearnedSurfaces(Model):
    """The network, with a hidden layer of `width` features. `pose_weight` scales the loss on the poses."""

    name = "surfaces"
    metric = "pose_error"

    def __init__(self, width: int = 8, pose_weight: float = 1.0) -> None:
        super().__init__()
        self.pose_weight = pose_weight
        self.colours = nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, 2, bias=False))
        self.each = nn.Sequential(nn.Linear(_CLUES, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh())
        self.together = nn.Sequential(nn.Linear(32, 16), nn.Tanh(), nn.Linear(16, 2))
        self.noise = nn.Parameter(torch.zeros(()))  # the logarithm of a factor on all errors, for the loss

    def initialize(self) -> None:
        """Start as the method without a network."""
        for parameter in (*self.colours[-1].parameters(), *self.together[-1].parameters()):
            nn.init.zeros_(parameter)

    def forward(self, colour: Tensor, grey: Tensor) -> Tensor:
        """From RGB (B, H + 2, W + 2, 3) and grey (B, H, W), all from 0 to 255, to features like the grey.

        The only filter is symmetric, since any other would shift the picture.
        """
        sharp, soft = (64 * self.colours(colour / 64 - 2)).float().unbind(-1)
        soft = soft[:, :-2] + 2 * soft[:, 1:-1] + soft[:, 2:]
        soft = (soft[..., :-2] + 2 * soft[..., 1:-1] + soft[..., 2:]) / 16
        return (grey + sharp[:, 1:-1, 1:-1] + soft).clamp(0, 255)

    def error_scales(self, observed: Observed[Tensor]) -> tuple[Tensor, Tensor]:
        """Factors on the standard deviations: (N,) in the patches' source photo, and (M,) in the others."""
        correlation, information, affine, parallax, surfaces, patch = observed
        middle, area = information.diagonal(0, 1, 2).mean(1), determinants(affine).clamp(min=1e-3)
        sizes = [
            10 * (1.002 - correlation),
            middle,
            determinants(information) / (middle.square() + 1e-6),
            area,
            affine.square().sum((1, 2)) / area - 1.9,
            0.05 + parallax.norm(dim=1),
            0.2 + surfaces[patch, 1:PLANE_SIZE].norm(dim=1),
            0.2 + surfaces[patch, PLANE_SIZE:].norm(dim=1),
        ]
        each = self.each(torch.stack(sizes, 1).clamp(1e-3, 1e3).log())
        counts = torch.bincount(patch, minlength=len(surfaces)).clamp(min=1)[:, None]

        def means(values: Tensor) -> Tensor:
            return values.new_zeros(len(surfaces), values.shape[1]).index_add(0, patch, values) / counts

        logarithms = 2 * self.together(torch.cat([each, means(each)[patch]], 1)).tanh()
        return means(logarithms)[:, 0].exp(), logarithms[:, 1].exp()

    def loss(self, batch: Batch) -> dict[str, Tensor]:
        if "cam_from_world" not in batch:
            raise InputError("the surfaces model needs samples with cameras: set data.views to 2 or more")
        scenes = batch["seen"].shape[:2]
        maps = self(batch["colour"].flatten(0, 2).float(), batch["grey"].flatten(0, 2))
        with torch.autocast(maps.device.type, enabled=False):
            errors, whitening, scales = self._observe(maps, {k: v.flatten(0, 1) for k, v in batch.items()})
            step = adjustment_step(
                *(values.unflatten(0, scenes) for values in (errors, whitening)),
                *(batch[key] for key in ("points", "intrinsics", "cam_from_world")),
            )
            seen = whitening.flatten(2).any(-1)
            freedoms = (2 * seen.sum(1, keepdim=True)).clamp(min=4)
            squares = step.residuals.flatten(0, 1).square().sum(-1) * freedoms / (freedoms - 3)
            surprise = (_TAIL + 2) / 2 * (squares * (-2 * self.noise).exp() / _TAIL).log1p() + 2 * self.noise
            surprise = _mean(surprise - determinants(whitening).clamp(min=1e-9).log(), seen)
            pose_errors = (step.rotations + step.positions) * batch["intrinsics"][:, 1:, 0, 0]  # in pixels
            pose = _mean((pose_errors + 0.01).log(), step.counted)
        return {
            "loss": surprise + self.pose_weight * pose + _mean(scales.log(), seen).square(),
            "surprise": surprise,
            "pose_error": pose.exp(),
            "observations": seen.sum() / len(seen),
        }

    def _observe(self, maps: Tensor, patches: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """As `SurfaceFit.tracks`: each observation's error in pixels, its whitening, and our part in that."""
        layout, seen, pixel = twin.Layout.of(PatchSettings(), maps), patches["seen"], patches["pixel_size"]
        every = maps.unflatten(0, seen.shape), patches["centre"], patches["by_sample"], patches["perspective"]
        source, views = (twin.Views(*(t[:, part] for t in every)) for part in (slice(1), slice(1, None)))
        templates = twin.cut(source, 0 * source.centre, maps.new_zeros(len(seen), AREA), layout)[0][:, 0]
        views = views._replace(centre=views.centre + patches["disturbance"][:, 1:])
        surfaces, fits, good = twin.fit_surfaces(
            templates, views, patches["slopes"], patches["near"][:, 1:], seen[:, 1:], layout
        )
        centres, affine = plane_maps(views, surfaces)
        to_samples = twin.inverse(affine)
        good &= (to_samples @ fits.shift[..., None]).norm(dim=(-1, -2)) < layout.settings.farthest_shift
        good &= good.sum(1, keepdim=True) >= patches["least"][:, None]

        parallax = (to_samples @ views.by_sample[..., 2:])[..., 0]
        clues = (values[good].detach() for values in (fits.correlation, fits.information, affine, parallax))
        observed = Observed[Tensor]._make([*clues, surfaces.detach(), good.nonzero()[:, 0]])
        first, scales = self.error_scales(observed)
        scales = torch.ones_like(fits.correlation).masked_scatter(good, scales)
        scales = torch.cat([first[:, None], scales], 1)

        identity = torch.eye(2, device=maps.device)
        information = INDEPENDENT_SAMPLES * fits.information * good[..., None, None]
        usual = information.sum(1, keepdim=True) / good.sum(1).clamp(min=1).view(-1, 1, 1, 1)
        covariance = twin.inverse(torch.cat([usual, information], 1) + 1e-3 * identity)
        information = twin.inverse(covariance + layout.settings.shift_floor**2 * identity)
        roots = torch.linalg.cholesky_ex(information + 1e-6 * identity)[0]
        good = torch.cat([good.any(1, keepdim=True), good], 1)
        whitening = roots.mT @ torch.cat([identity.expand_as(usual), to_samples], 1)
        whitening = whitening * (good / (scales * pixel))[..., None, None]
        errors = F.pad(centres + fits.shift - patches["centre"][:, 1:], (0, 0, 1, 0))
        return errors * (good * pixel)[..., None], whitening, scales


def _mean(values: Tensor, among: Tensor) -> Tensor:
    return (values * among).sum() / among.sum().clamp(min=1)


class SurfaceNetwork:
    """The trained model, for NumPy arrays. Threads may share it."""

    def __init__(self, options: Options) -> None:
        self.options, self.weights = options, read_chosen(LearnedSurfaces.name, options)
        self.device, self._callers_threads = choose_device(options.device), torch.get_num_threads()
        self.model = load_model(LearnedSurfaces, self.weights).to(self.device)

    def __reduce__(self) -> tuple[type, tuple[Options]]:
        """A job on another machine chooses its device."""
        return type(self), (self.options,)

    def fingerprint(self) -> str:
        return file_digest(self.weights.path)

    def describe(self, colour: np.ndarray, level: np.ndarray) -> None:
        colour = np.pad(colour, [(1, 1), (1, 1), (0, 0)], mode="edge")
        rows = max(16, _STRIP_PIXELS.get(self.device.type, 1 << 22) // level.shape[1])
        with one_thread_inference(self._callers_threads), running_on(self.device):
            for top in range(0, len(level), rows):
                strips = colour[None, top : top + rows + 2], level[None, top : top + rows] / np.float32(256)
                level[top : top + rows] = (256 * self.model(*map(self._tensor, strips))[0]).cpu().numpy()

    def error_scales(self, observed: Observed[np.ndarray]) -> np.ndarray:
        """The factors in the patches' source photo, followed by those of the observations."""
        with one_thread_inference(self._callers_threads), running_on(self.device):
            return torch.cat(self.model.error_scales(Observed(*map(self._tensor, observed)))).cpu().numpy()

    def _tensor(self, values: np.ndarray) -> Tensor:
        values = values if values.dtype == np.int64 else values.astype(np.float32)
        return torch.from_numpy(values).to(self.device)
