"""Cutting the patches of matches for a network, and taking its answers back to the images' pixels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mvref.flow import GRID, Flows
from mvref.patches.neighbours import local_warps

_LONGEST_STEP = 1.25  # pixels between samples; a longer step is averaged over several
_MOST_SAMPLES = 4  # on each axis of a patch's pixel; a coarser octave takes over from there
_MOST_STRETCH = 16.0  # a shape that enlarges or reduces by more than this is no guess


@dataclass(frozen=True)
class Patches:
    """A batch of matches, cut so that both patches look alike if the guessed shape is right.

    The point (x, y) from the centre of a patch lies at `centres + axes @ (x, y)` in its image.
    """

    source: Tensor  # (B, C, S, S) float32, from image 0
    target: Tensor  # the same, from image 1
    rows: np.ndarray  # (B,) which matches these are
    centres: np.ndarray  # (2, B, 2) in image 0 and image 1
    axes: np.ndarray  # (2, B, 2, 2)

    def to_pixels(self, offsets: Tensor | np.ndarray, side: int = 1) -> np.ndarray:
        """(B, 2) points of image `side`, from (B, 2) offsets from the centres of its patches."""
        return self.centres[side] + np.einsum("bij,bj->bi", self.axes[side], _array(offsets))

    def flows(
        self,
        offsets: Tensor | np.ndarray,
        confidence: Tensor | np.ndarray | float = 1.0,
        jacobians: Tensor | np.ndarray | None = None,
    ) -> Flows:
        """Both flow fields, from (B, 2) offsets like those of a training batch, in pixels of the target.

        `jacobians` (B, 2, 2) are what remains of the map between the patches; by default, nothing.
        A match with no confidence is left alone.
        """
        forward = self.to_pixels(offsets) - self.centres[1]
        remaining = np.eye(2) if jacobians is None else _array(jacobians)
        shapes = self.axes[1] @ remaining @ np.linalg.inv(self.axes[0])
        inverse = torch.linalg.inv_ex(torch.from_numpy(shapes))[0].numpy()  # not finite for a singular one
        central = np.stack([forward, -np.einsum("bij,bj->bi", inverse, forward)], axis=1)
        bends = np.einsum("bdij,rcj->bdrci", np.stack([shapes, inverse], axis=1) - np.eye(2), GRID)
        trust = np.broadcast_to(_array(confidence).clip(0, 1).reshape(-1, 1), (len(forward), 2))
        fields = np.where(trust[..., None, None, None] > 0, central[:, :, None, None] + bends, 0)
        return Flows(fields, trust).cleaned()


def cut_patches(
    image0: Tensor | np.ndarray,
    image1: Tensor | np.ndarray,
    matches: Any,
    size: int = 33,
    batch: int = 256,
    shapes: np.ndarray | None = None,
    device: torch.device | str | None = None,
) -> Iterator[Patches]:
    """Batches of patches around a `mvref.PairMatches`, on `device` or where the images are.

    An image is an array (H, W) or (H, W, C), or a tensor (C, H, W); uint8 is scaled to run from 0 to 1.
    `shapes` (M, 2, 2) are the local maps from image 0 to image 1, which `guess_shapes` finds by default.
    """
    shapes = guess_shapes(matches) if shapes is None else np.asarray(shapes, float)
    centres, axes = np.stack([matches.points0, matches.points1]), patch_axes(shapes)
    octaves = [[_channels_first(image, device)[None]] for image in (image0, image1)]
    for start in range(0, len(shapes), batch):
        rows = np.arange(start, min(start + batch, len(shapes)))
        source, target = (_sample(octaves[i], centres[i, rows], axes[i, rows], size) for i in (0, 1))
        yield Patches(source, target, rows, centres[:, rows], axes[:, rows])


def guess_shapes(matches: Any) -> np.ndarray:
    """(M, 2, 2) local maps from image 0 to image 1: by the neighbours, the keypoints, or the whole pair."""
    shapes = local_warps(*(np.ascontiguousarray(side, float) for side in (matches.points0, matches.points1)))
    guessed = _plausible(shapes)
    typical = np.median(shapes[guessed], axis=0, keepdims=True) if guessed.any() else None
    for fallback in (matches.warps, typical, np.eye(2)):
        if fallback is not None:
            shapes = np.where(_plausible(shapes)[:, None, None], shapes, fallback)
    return shapes


def patch_axes(shapes: np.ndarray) -> np.ndarray:
    """`Patches.axes`. The source stays upright, and both have the resolution of the coarser image."""
    steps = np.maximum(np.abs(np.linalg.det(shapes)) ** -0.5, 1)[:, None, None]
    return np.stack([steps * np.eye(2), steps * shapes])


def sample_patches(images: Tensor, centres: np.ndarray, axes: np.ndarray, size: int) -> Tensor:
    """(N, C, size, size), whose point (x, y) from the middle shows `centres + axes @ (x, y)`.

    `images` is one (C, H, W) for all patches, or (N, C, H, W) with one for each. They are mirrored at their
    borders, and filtered where `axes` (N, 2, 2) reduce them.
    """
    images = _channels_first(images, None)
    return _sample([images[None] if images.ndim == 3 else images], centres, axes, size)


def _sample(octaves: list[Tensor], centres: np.ndarray, axes: np.ndarray, size: int) -> Tensor:
    """Each patch comes from the octave that suits its shorter step. `octaves` grows as needed."""
    steps = np.linalg.norm(axes, axis=1)  # (N, 2) along a patch's x and y
    wanted = np.maximum(steps.min(axis=1), 2 * steps.max(axis=1) / _MOST_SAMPLES)
    levels = np.log2(np.maximum(wanted, 1) + 1e-6).astype(int)
    samples = np.ceil(steps / 2.0 ** levels[:, None] / _LONGEST_STEP).clip(1).astype(int)
    while len(octaves) <= levels.max(initial=0):
        octaves.append(_halved(octaves[-1]))
    patches = octaves[0].new_empty(len(centres), octaves[0].shape[1], size, size)
    plans = np.column_stack([levels, samples])
    for level, across, down in np.unique(plans, axis=0).tolist():
        rows = np.flatnonzero((plans == (level, across, down)).all(axis=1))
        images = octaves[level] if len(octaves[level]) == 1 else octaves[level][rows]
        half = np.multiply(images.shape[:1:-1], 2**level / 2)  # grid_sample runs from -1 to 1, edge to edge
        middle = images.new_tensor((centres[rows] + 0.5) / half - 1)[:, None, None]
        x_axis, y_axis = images.new_tensor(axes[rows] / half[:, None])[:, None, None].unbind(-1)
        x, y = (images.new_tensor((np.arange(size * n) + 0.5) / n - size / 2) for n in (across, down))
        grid = (middle + x[:, None] * x_axis) + y[:, None, None] * y_axis
        images = images.expand(len(rows), -1, -1, -1)
        fine = functional.grid_sample(images, grid, padding_mode="reflection", align_corners=False)
        patches[rows] = fine if across == down == 1 else functional.avg_pool2d(fine, (down, across))
    return patches


def _halved(images: Tensor) -> Tensor:
    """Filtered by (1, 3, 3, 1) / 8, about the pixel corner."""
    images = functional.pad(images, (1, 2, 1, 2), mode="replicate")
    for _ in range(2):  # down, and then across
        images = images.mT
        images = (
            images[..., :-3:2] + 3 * (images[..., 1:-2:2] + images[..., 2:-1:2]) + images[..., 3::2]
        ) / 8
    return images


def _channels_first(image: Tensor | np.ndarray, device: torch.device | str | None) -> Tensor:
    if isinstance(image, np.ndarray):
        image = torch.from_numpy(np.atleast_3d(image).transpose(2, 0, 1).copy())
    image = (image[None] if image.ndim == 2 else image).to(device)
    return image / 255 if image.dtype == torch.uint8 else image.float()


def _plausible(shapes: np.ndarray) -> np.ndarray:
    stretches = np.linalg.svd(np.nan_to_num(shapes, posinf=0, neginf=0), compute_uv=False)
    within = (stretches[:, 0] < _MOST_STRETCH) & (stretches[:, 1] > 1 / _MOST_STRETCH)
    return within & np.isfinite(shapes).all(axis=(1, 2))


def _array(values: Tensor | np.ndarray | float) -> np.ndarray:
    return np.asarray(values.detach().float().cpu() if isinstance(values, Tensor) else values, float)
