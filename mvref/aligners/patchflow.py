"""The paper's aligner: one coarse pass of its network, then a 3 x 3 grid of passes on enlarged images."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from mvref.aligners.base import JointMatches, PairMatches
from mvref.aligners.network import NetworkAligner
from mvref.errors import InputError
from mvref.flow import GRID, Flows
from mvref.models.devices import one_thread_inference, running_on
from mvref.models.patches import Patches, cut_patches, guess_shapes
from mvref.models.patchflow import PATCH_SIZE, UNIT, PatchFlow, correlate
from mvref.options import Options
from mvref.resolution import Size, reduce_image, reduced_size, rescale_points
from mvref.threads import Threads

ZOOM = 2
LEAST_CONTRAST = 0.25 / 255  # a patch that varies less than this is flat
_CENTRE = np.zeros((1, 2))


@dataclass(frozen=True)
class Levels:
    """(H, W, 3) uint8, at the working resolution and at twice that. Only patches go to the device."""

    coarse: np.ndarray
    fine: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.coarse.nbytes + self.fine.nbytes


Views = Sequence[Levels]


class PatchFlowAligner(NetworkAligner[Levels, PatchFlow]):
    """Like the paper, it trusts every match alike, except those on flat patches or outside the image.

    With `warp`, which the paper does not have, patches are cut through each match's guessed shape.
    """

    color = True
    model_class = PatchFlow
    shard_matches = 500

    def __init__(self, options: Options, warp: bool = False) -> None:
        super().__init__(options)
        if not isinstance(warp, bool):
            raise InputError(f"aligner.warp must be true or false, not {warp!r}")
        self.warp, self.joint = warp, not warp  # a warped patch belongs to one match
        self.batch = 32 if self.device.type == "cpu" else 1024
        self.model.features.to(memory_format=torch.channels_last)
        with torch.inference_mode(), running_on(self.device, self.precision), threadpool_limits(1, "blas"):
            self.spectra = self.model.spectra()

    def prepare(self, image: np.ndarray) -> Levels:
        coarse = np.ascontiguousarray(reduce_image(image, self.options.max_edge))
        return Levels(coarse, cv2.resize(coarse, None, fx=ZOOM, fy=ZOOM, interpolation=cv2.INTER_CUBIC))

    def align(self, view0: Levels, view1: Levels, matches: PairMatches) -> Flows:
        return self.align_jointly((view0, view1), *self._of_pair(matches))

    def align_jointly(self, views: Views, matches: JointMatches, shapes: np.ndarray | None = None) -> Flows:
        offsets, usable = self._fields(views, matches, shapes, GRID.reshape(-1, 2), directions=2)
        flows = Flows.zeros(len(usable))
        flows.offsets[:], flows.confidence[usable] = offsets.reshape(-1, 2, 3, 3, 2), 1
        return flows

    def locate(self, view0: Levels, view1: Levels, matches: PairMatches) -> tuple[np.ndarray, np.ndarray]:
        offsets, usable = self._fields((view0, view1), *self._of_pair(matches), _CENTRE, directions=1)
        return offsets[:, 0, 0], usable.astype(np.float64)

    def view_bytes(self, size: Size) -> int:
        width, height = reduced_size(size, self.options.max_edge)
        return 3 * (1 + ZOOM**2) * width * height

    def _of_pair(self, matches: PairMatches) -> tuple[JointMatches, np.ndarray | None]:
        points = np.stack([matches.points0, matches.points1], axis=1)
        shapes = guess_shapes(matches) if self.warp else None
        return JointMatches(np.tile([0, 1], (len(matches), 1)), points), shapes

    def _fields(
        self,
        views: Views,
        matches: JointMatches,
        shapes: np.ndarray | None,
        grid: np.ndarray,
        directions: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(M, directions, G, 2) offsets at the points of `grid`, and (M,) which matches have any."""
        ends = np.dstack([matches.views, matches.points])  # (M, 2, 3): view, x and y
        alignable = _alignable([view.coarse for view in views], ends.reshape(-1, 3))
        usable = alignable[::2] & alignable[1::2]
        fields = np.zeros((len(ends), directions, len(grid), 2))
        if not usable.any():
            return fields, usable
        if shapes is None:
            fields[usable] = self._upright(views, ends[usable], grid, directions)
        else:
            points, shapes = matches.points[usable], shapes[usable]
            fields[usable, 0] = self._warped(views, points, shapes, grid)
            if directions == 2:
                fields[usable, 1] = self._warped(views[::-1], points[:, ::-1], np.linalg.inv(shapes), grid)
        return fields, usable

    def _upright(self, views: Views, ends: np.ndarray, grid: np.ndarray, directions: int) -> np.ndarray:
        """The coarse offset, plus the fine pass's correction at each point of `grid`."""
        _, first, copies = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        ends = ends[np.sort(first)]
        coarse = self._passes([view.coarse for view in views], ends, directions)
        passes = np.stack([ends, ends[:, ::-1]], axis=1)[:, :directions, None].repeat(len(grid), axis=2)
        passes[..., 1, 1:] += coarse[:, :, None]
        passes[..., 1:] = rescale_points(passes[..., 1:] + grid[:, None], np.array(ZOOM))
        flat = passes.reshape(-1, 2, 3)
        order = np.lexsort(flat[:, 0].T)  # passes from one patch come together, and share its features
        fine = np.empty((len(flat), 2))
        fine[order] = self._passes([view.fine for view in views], flat[order], 1)[:, 0]
        fields = coarse[:, :, None] + fine.reshape(len(ends), directions, -1, 2) / ZOOM
        return fields[first.argsort().argsort()[copies.ravel()]]

    def _passes(self, images: list[np.ndarray], ends: np.ndarray, directions: int) -> np.ndarray:
        """(N, directions, 2) central offsets. A patch that recurs in a batch is described once."""

        def run(batch: np.ndarray) -> np.ndarray:
            distinct, rows = np.unique(batch.reshape(-1, 3), axis=0, return_inverse=True)
            features = self._describe(upright_patches(images, distinct, self.device))
            source, target = features[torch.from_numpy(rows.reshape(-1, 2).T).to(self.device)]
            return self._offsets(source, target, directions)

        changes = np.flatnonzero(np.diff(ends[:, 0], axis=0).any(axis=1)) + 1
        wanted = np.arange(self.batch, len(ends), self.batch)
        cuts = np.append(changes, len(ends))[np.searchsorted(changes, wanted)]  # between two sources, if near
        cuts = np.where(cuts - wanted < self.batch // 2, cuts, wanted)
        return self._map(run, filter(len, np.split(ends, cuts)))

    def _warped(self, views: Views, points: np.ndarray, shapes: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Like `_upright`, from the first of two views to the second, through the (M, 2, 2) `shapes`."""

        def run(patches: Patches) -> np.ndarray:
            source, target = self._describe(patches.source), self._describe(patches.target)
            return patches.to_pixels(self._offsets(source, target, 1)[:, 0])

        def find(images: list[np.ndarray], points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
            matches = PairMatches(points0.reshape(-1, 2), points1.reshape(-1, 2))
            repeated = shapes.repeat(len(matches) // len(shapes), axis=0)
            batches = cut_patches(images[0], images[1], matches, PATCH_SIZE, self.batch, repeated)
            return self._map(run, batches).reshape(points1.shape)

        coarse = find([view.coarse for view in views], points[:, 0], points[:, 1])
        starts = points[:, :1] + grid, coarse[:, None] + grid @ shapes.transpose(0, 2, 1)
        fine = find([view.fine for view in views], *(rescale_points(p, np.array(ZOOM)) for p in starts))
        return rescale_points(fine, np.array(1 / ZOOM)) - points[:, 1:] - grid

    def _describe(self, patches: Tensor) -> Tensor:
        """In parts, which keep the large early maps within a CPU's cache."""
        return torch.cat(
            [self.model.describe(part.to(self.device)) for part in patches.split(self.batch // 2)]
        )

    def _offsets(self, source: Tensor, target: Tensor, directions: int) -> np.ndarray:
        """(B, directions, 2) from features. The way back reuses their correlation."""
        correlation = correlate(source, target)
        ways = (correlation, correlation.transpose(1, 2).contiguous()) if directions == 2 else (correlation,)
        offsets = torch.stack([self.model.regress(way, self.spectra) for way in ways], dim=1)
        return offsets.nan_to_num().clamp(-UNIT, UNIT).cpu().numpy().astype(np.float64)

    def _map(self, function: Callable[[Any], np.ndarray], batches: Iterable[Any]) -> np.ndarray:
        """The joined answers. On a CPU each batch gets one thread, so they do not depend on the threads."""

        def run(batch: Any) -> np.ndarray:
            with torch.inference_mode(), running_on(self.device, self.precision):
                return function(batch)

        results, remaining, threads = list[np.ndarray](), iter(batches), Threads(self.options.workers)
        with one_thread_inference(torch.get_num_threads()), threadpool_limits(1, "blas"):
            while some := list(islice(remaining, 32 * threads.count)):  # patches may be cut on demand
                results += threads.map(run, some) if self.device.type == "cpu" else map(run, some)
        return np.concatenate(results)


def upright_patches(images: Sequence[np.ndarray], centres: np.ndarray, device: torch.device | str) -> Tensor:
    """(N, 3, 33, 33) from 0 to 1, about (N, 3) rows of image, x and y. Bilinear, with mirrored borders."""
    whole = np.floor(centres[:, 1:])
    indices = whole.astype(np.int64)[..., None] + np.arange(PATCH_SIZE + 1) - PATCH_SIZE // 2
    pixels = np.empty((len(centres), PATCH_SIZE + 1, PATCH_SIZE + 1, 3), np.uint8)
    for number in np.unique(centres[:, 0]):
        image, rows = images[int(number)], centres[:, 0] == number
        height, width, _ = image.shape
        flat = _mirrored(indices[rows, 1, :, None], height) * width + _mirrored(indices[rows, 0, None], width)
        pixels[rows] = image.reshape(-1, 3).take(flat, axis=0)
    windows = torch.from_numpy(pixels).to(device) / 255
    across, down = windows.new_tensor(centres[:, 1:] - whole).T[..., None, None, None]
    lines = windows[:, :-1].lerp(windows[:, 1:], down)
    return lines[:, :, :-1].lerp(lines[:, :, 1:], across).permute(0, 3, 1, 2)


def _mirrored(indices: np.ndarray, size: int) -> np.ndarray:
    last = size - 1
    return last - np.abs(indices % max(2 * last, 1) - last)


def _alignable(images: Sequence[np.ndarray], centres: np.ndarray) -> np.ndarray:
    sizes = np.array([image.shape[1::-1] for image in images])[centres[:, 0].astype(int)]
    usable = np.asarray(((centres[:, 1:] >= -1) & (centres[:, 1:] <= sizes)).all(axis=1))
    inside = np.flatnonzero(usable)
    for start in range(0, len(inside), 256):
        rows = inside[start : start + 256]
        patches = upright_patches(images, centres[rows], "cpu").flatten(2)
        spread = (patches - patches.mean(2, keepdim=True)).square().mean((1, 2)).sqrt()
        usable[rows] = (spread > LEAST_CONTRAST).numpy()
    return usable
