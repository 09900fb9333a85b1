"""Direct affine alignment of contrast-normalised grey patches. It needs no weights."""

import numpy as np

from mvref.aligners.base import Aligner, PairMatches
from mvref.flow import GRID, Flows
from mvref.options import MultiviewDefaults
from mvref.patches.contrast import Contrast, normalise
from mvref.patches.pyramid import Pyramid, build_pyramid, pyramid_bytes
from mvref.patches.search import Fit, Search
from mvref.patches.window import LEAST_CORRELATION, Window
from mvref.resolution import Size, rescale_points

CONTRAST = Contrast(sigma=2.5, floor=2.0)
_ONE_SURFACE_CORRELATION = 0.95  # above it, a narrower window has nothing to gain
_MOST_DISAGREEMENT = 4.0  # working pixels between the two directions
_HALF_CONFIDENCE_ERROR = 0.1  # working pixels of expected error


class AffineAligner(Aligner[Pyramid]):
    threaded = True
    shard_matches = 100_000
    multiview = MultiviewDefaults(partition="loose", intra_scale=1.0)

    channels = 1

    def prepare(self, image: np.ndarray) -> Pyramid:
        return build_pyramid(image, self.options.max_edge, self.channels, self.describe)

    def view_bytes(self, size: Size) -> int:
        return pyramid_bytes(size, self.options.max_edge, self.channels)

    def describe(self, octave: np.ndarray, maps: np.ndarray) -> None:
        normalise(octave, CONTRAST, maps[0])

    def fine_stage(self, zoom: float) -> Window:
        """The window on level 0, which has `zoom` pixels for each working pixel."""
        sigma = 10.0 if zoom > 1.4 else 8.0
        return Window(32, sigma, stiffness=10.0, iterations=5, tolerance=0.05, reweight_below=0.85)

    def expected_error(self, fit: Fit, disagreement: np.ndarray) -> np.ndarray:
        """In pixels of level 0, like `disagreement`; infinite for an alignment that is not to be used."""
        return np.sqrt(0.1 * (fit.covariance[:, 0] + fit.covariance[:, 2]) + 0.2 * disagreement**2)

    def align(self, view0: Pyramid, view1: Pyramid, matches: PairMatches) -> Flows:
        zooms = np.array([view0.zoom, view1.zoom])
        points = rescale_points(matches.points0, zooms[0]), rescale_points(matches.points1, zooms[1])
        hints = None if matches.warps is None else matches.warps * (zooms[1][:, None] / zooms[0])
        fine = self.fine_stage(zooms.min())
        there, back = Search(view0, view1, fine), Search(view1, view0, fine)
        forward = there.find(*points, hints)

        # The reverse direction starts where the forward one predicts, and should stay there.
        rows = np.flatnonzero(forward.correlation > LEAST_CORRELATION)
        points = points[0][rows], points[1][rows]
        forward = Fit(*(column[rows] for column in forward))
        narrowed = there.focus(
            points[0], forward, np.flatnonzero(forward.correlation < _ONE_SURFACE_CORRELATION)
        )
        inverse = np.linalg.inv(forward.shapes)
        start = points[0] + (inverse * (points[1] - forward.points)[:, None]).sum(axis=2)
        backward = back.descend(points[1], start, inverse, top=0)
        back.focus(points[1], backward, narrowed)
        miss = backward.points - start
        disagreement = np.linalg.norm([miss, (forward.shapes * miss[:, None]).sum(axis=2)], axis=2)
        sound = (backward.correlation > LEAST_CORRELATION) & (
            disagreement[0] < _MOST_DISAGREEMENT * zooms[0, 0]
        )

        flows = Flows.zeros(len(matches))
        for source, fit in enumerate((forward, backward)):
            zoom0, zoom1 = zooms[source], zooms[1 - source]
            bend = fit.shapes * (zoom0 / zoom1[:, None]) - np.eye(2)
            centre = (fit.points - points[1 - source]) / zoom1
            offsets = (bend.reshape(-1, 2) @ GRID.reshape(9, 2).T).reshape(-1, 2, 3, 3) + centre[
                :, :, None, None
            ]
            error = self.expected_error(fit, disagreement[source]) / zoom0[0]
            flows.offsets[rows[sound], source] = offsets[sound].transpose(0, 2, 3, 1)
            flows.confidence[rows[sound], source] = 1 / (1 + (error[sound] / _HALF_CONFIDENCE_ERROR) ** 2)
        return flows
