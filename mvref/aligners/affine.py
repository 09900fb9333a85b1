"""Direct affine alignment of contrast-normalised grey patches. It needs no weights."""

import numpy as np

from mvref.aligners.base import Aligner, PairMatches
from mvref.flow import GRID, LEAST_VARIANCE, Flows
from mvref.options import MultiviewDefaults
from mvref.patches.contrast import CONTRAST, from_stored, normalise, to_stored
from mvref.patches.neighbours import Prior, local_warps
from mvref.patches.pyramid import Pyramid, build_pyramid, pyramid_bytes
from mvref.patches.search import Fit, Search
from mvref.patches.window import LEAST_CORRELATION, Window
from mvref.resolution import Size, rescale_points

_ONE_SURFACE_CORRELATION = 0.95  # above it, a narrower window has nothing to gain
_CONVINCING = 0.8  # a correlation that stands, whatever the neighbours say
_MOST_DISAGREEMENT = 4.0  # working pixels between the two directions
# An alignment's squared error is about these shares of its fit's covariance and of the squared disagreement.
_FIT_SHARE = 0.1
_DISAGREEMENT_SHARE = 0.2
_LARGEST_VARIANCE = 1e4  # squared working pixels

Points = tuple[np.ndarray, np.ndarray]  # (M, 2) in each view


class AffineAligner(Aligner[Pyramid]):
    """A subclass can replace `features`, `start` or `expected_error`, and keep the rest.

    Their points and lengths are in pixels of `view.maps()`. Several threads call them at once.
    """

    threaded = True
    revision = 4
    shard_matches = 100_000
    multiview = MultiviewDefaults(partition="loose", intra_scale=1.0)

    channels = 1  # the number of maps that `features` returns

    def prepare(self, image: np.ndarray) -> Pyramid:
        return build_pyramid(image, self.options.max_edge, self.channels, self.describe)

    def view_bytes(self, size: Size) -> int:
        return pyramid_bytes(size, self.options.max_edge, self.channels)

    def features(self, grey: np.ndarray) -> np.ndarray:
        """The (channels, H, W) maps to align, from one octave's (H, W) grey levels of 0 to 255.

        They should have a mean of about 0 and a variance of about 1. Values beyond 8 are clipped.
        """
        stored = np.empty(grey.shape, np.uint16)
        normalise((256 * grey).astype(np.uint16), CONTRAST, stored)
        return from_stored(stored)[None]

    def start(self, view0: Pyramid, view1: Pyramid, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
        """(M, 2, 3) first guesses: each match's 2 x 2 shape, and then its position in `view1`."""
        shapes = local_warps(points0, points1)
        guessed = np.isfinite(shapes[:, 0, 0])
        shapes[~guessed] = np.median(shapes[guessed], axis=0) if guessed.any() else np.eye(2)
        return np.dstack([shapes, points1])

    def describe(self, octave: np.ndarray, maps: np.ndarray) -> None:
        """Store an octave's features. Those of this class are written in place, which is quicker."""
        if type(self).features is AffineAligner.features:
            normalise(octave, CONTRAST, maps[0])
        else:
            maps[:] = to_stored(self.features(octave / np.float32(256)).reshape(maps.shape))

    def fine_stage(self, zoom: float) -> Window:
        """The window on level 0, which has `zoom` pixels for each working pixel."""
        sigma = 10.0 if zoom > 1.4 else 8.0
        return Window(32, sigma, stiffness=10.0, iterations=5, tolerance=0.05, reweight_below=0.85)

    def expected_error(
        self, source: Pyramid, target: Pyramid, points: np.ndarray, fit: Fit, disagreement: np.ndarray
    ) -> np.ndarray:
        """(M,) errors to expect of the fits from `points`, which set the confidence. Infinity rejects one.

        It is asked for each direction. `disagreement` is how far apart the two directions ended.
        """
        return np.sqrt(
            _FIT_SHARE * (fit.covariance[:, 0] + fit.covariance[:, 2]) + _DISAGREEMENT_SHARE * disagreement**2
        )

    def align(self, view0: Pyramid, view1: Pyramid, matches: PairMatches) -> Flows:
        zooms = np.array([view0.zoom, view1.zoom])
        points = rescale_points(matches.points0, zooms[0]), rescale_points(matches.points1, zooms[1])
        hints = None if matches.warps is None else matches.warps * (zooms[1][:, None] / zooms[0])
        fine = self.fine_stage(zooms.min())
        scales = np.zeros(len(matches)) if matches.scales is None else matches.scales * zooms[0, 0]
        there, back = Search(view0, view1, fine), Search(view1, view0, fine)
        forward, prior = there.find(*points, self.start(view0, view1, *points), hints)
        return self._flows(there, back, points, forward, prior, there.widen(*points, forward, scales))

    def _flows(
        self, there: Search, back: Search, points: Points, forward: Fit, prior: Prior, levels: np.ndarray
    ) -> Flows:
        """The flows of the forward fits that the neighbours allow and the reverse direction confirms."""
        vetoed = (forward.correlation < _CONVINCING) & prior.contradicts(forward.points, there.zoom)
        rows = np.flatnonzero((forward.correlation > LEAST_CORRELATION) & ~vetoed)
        flows = Flows.zeros(len(levels))
        points, levels = (points[0][rows], points[1][rows]), levels[rows]
        forward = Fit(*(column[rows] for column in forward))
        imperfect = (forward.correlation < _ONE_SURFACE_CORRELATION) & (levels == 0)
        narrowed = there.focus(points[0], forward, np.flatnonzero(imperfect))

        # The reverse direction starts where the forward one predicts, and should stay there.
        start = reversed_warps(*points, forward.warps)
        backward = back.on_levels(points[1], start, levels)
        back.focus(points[1], backward, narrowed)
        gap = backward.points - start[:, :, 2]
        agreed = np.linalg.norm(gap, axis=1) < _MOST_DISAGREEMENT * back.zoom
        sound = np.flatnonzero((backward.correlation > LEAST_CORRELATION) & agreed)

        rejected = np.zeros(len(sound), bool)
        pixel = 2.0 ** levels[sound, None]  # the errors of a coarser level are judged in its pixels
        directions = (there, forward, gap), (back, backward, _apply(forward.shapes, gap))
        for side, (search, whole, gaps) in enumerate(directions):
            fit = Fit(whole.warps[sound], whole.correlation[sound], whole.covariance[sound] / pixel**2)
            residual = gaps[sound] / pixel
            error = self.expected_error(
                search.source, search.target, points[side][sound], fit, np.hypot(*residual.T)
            )
            rejected |= ~np.isfinite(error)
            # A coarser level's pixels are cleaner, so the variance grows with their width and not its square.
            covariance = _covariance(fit, residual, np.where(rejected, 1, error)) * pixel
            write_flows(flows, rows[sound], side, search, points[1 - side][sound], fit.warps, covariance)
        flows[rows[sound[rejected]]] = Flows.zeros(int(rejected.sum()))
        return flows

    def locate_with_information(
        self, view0: Pyramid, view1: Pyramid, matches: PairMatches
    ) -> tuple[np.ndarray, np.ndarray]:
        flows = self.align(view0, view1, matches).cleaned()
        return flows.offsets[:, 0, 1, 1].astype(np.float64), flows.information[:, 0].astype(np.float64)


def reversed_warps(points0: np.ndarray, points1: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """(M, 2, 3) warps from `points1`, which undo those from `points0`."""
    inverse = np.linalg.inv(warps[:, :, :2])
    return np.dstack([inverse, points0 + _apply(inverse, points1 - warps[:, :, 2])])


def write_flows(
    flows: Flows,
    rows: np.ndarray,
    side: int,
    search: Search,
    keypoints: np.ndarray,
    warps: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """One direction, from warps that end near the target's `keypoints`, and covariances in the source."""
    zoom0, zoom1 = np.array([search.source.zoom, search.target.zoom])
    shapes = warps[:, :, :2] / zoom1[:, None]
    bend = (shapes * zoom0 - np.eye(2)).reshape(-1, 2)
    bends = (bend @ GRID.reshape(9, 2).T).reshape(-1, 2, 3, 3).transpose(0, 2, 3, 1)
    variance = (covariance[:, 0] + covariance[:, 2]) / (2 * zoom0[0] ** 2)
    flows.offsets[rows, side] = ((warps[:, :, 2] - keypoints) / zoom1)[:, None, None] + bends
    flows.confidence[rows, side] = LEAST_VARIANCE / (LEAST_VARIANCE + variance)
    flows.covariance[rows, side] = transformed(covariance, shapes)


def _covariance(fit: Fit, residual: np.ndarray, error: np.ndarray) -> np.ndarray:
    """(M, 3) in the source. The error sets its size, and the fit and the directions' residual its shape."""
    outer = residual[:, [0, 0, 1]] * residual[:, [0, 1, 1]]
    shape = _FIT_SHARE * fit.covariance + _DISAGREEMENT_SHARE * outer
    return shape * (error**2 / (shape[:, 0] + shape[:, 2]))[:, None]


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices * vectors[:, None]).sum(axis=2)


def transformed(covariance: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """A C A' for (M, 3) rows xx, xy and yy of C, and (M, 2, 2) matrices A. It stays within float16."""
    product = matrices @ covariance[:, [[0, 1], [1, 2]]] @ matrices.transpose(0, 2, 1)
    rows = product[:, [0, 0, 1], [0, 1, 1]]
    return rows / np.maximum((rows[:, :1] + rows[:, 2:]) / _LARGEST_VARIANCE, 1)
