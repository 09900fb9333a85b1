"""Affine alignment for the easy matches, and a small network for the hard ones. It needs no torch."""

from typing import Any

import numpy as np

from mvref.aligners.affine import AffineAligner, Points, reversed_warps, transformed, write_flows
from mvref.aligners.base import UNRECORDED
from mvref.errors import InputError, needs_torch
from mvref.flow import Flows
from mvref.io.outputs.cache import file_digest
from mvref.models.headers import check_header, chosen_weights, read_arrays, scenes_in
from mvref.options import MultiviewDefaults, Options
from mvref.patches.network import pack_layers
from mvref.patches.prior import Prior, squared_distance
from mvref.patches.review import OWN_SHAPE, SURE, Review
from mvref.patches.search import Fit, Search, keep_better
from mvref.patches.window import Window

# Grey levels are the more precise from this correlation on, and sooner if they have finer pixels.
_EASY, _EASY_IF_FINER = 0.8, 0.72
# A match moves if its answer has this probability, and is this many times as likely right as harmful.
_LEAST_PROBABILITY, _CAUTION = 0.2, 2.0


class LearnedAligner(AffineAligner):
    takes_weights = True
    revision = 6
    shard_matches = 30_000
    multiview = MultiviewDefaults(partition="loose", intra_scale=2.0, prior_power=1.6)
    model_names = ("matching", "learned")

    def __new__(cls, options: Options, **settings: Any) -> Any:
        """Weights of the model `learned` get the aligner that they were trained for."""
        if not options.weights or read_arrays(options.weights)[0].get("model") != "learned":
            return super().__new__(cls)
        with needs_torch("the model learned"):
            from mvref.aligners.learned_features import FeatureAligner
        return FeatureAligner(options)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.path = chosen_weights("learned", options)
        self.header, arrays = read_arrays(self.path)
        check_header(self.header, "matching", self.path)
        try:
            self.layers = pack_layers(arrays)
        except ValueError as error:
            raise InputError(f"{self.path}: its tensors do not fit the matching model: {error}") from error

    def fingerprint(self) -> str:
        return file_digest(self.path)

    def seen_scenes(self) -> dict[str, list[str]]:
        scenes = scenes_in(self.header)
        return {UNRECORDED: []} if scenes is None else scenes

    def fine_stage(self, zoom: float) -> Window:
        wide = Window(48, 12.0, stiffness=10.0, iterations=6, tolerance=0.03, reweight_below=0.96)
        return wide if zoom > 1.4 else super().fine_stage(zoom)

    def _flows(
        self, there: Search, back: Search, points: Points, fit: Fit, prior: Prior, levels: np.ndarray
    ) -> Flows:
        read = np.maximum(levels, there.working_level)  # the levels that the network reads
        merit, easy = there.merit(fit, points[1]), np.where(read > levels, _EASY_IF_FINER, _EASY)
        found = Review(self.layers, there, points[0], prior, read).run(fit, merit, merit < easy)
        rows = np.flatnonzero(found.probability > np.maximum(_LEAST_PROBABILITY, _CAUTION * found.risk))

        def apart() -> np.ndarray:
            return np.sqrt(squared_distance(fit.points, found.warps[:, :, 2])) / 2.0**read

        # Grey levels have the last word where they fit well at the network's answer.
        anew = rows[((found.probability > SURE) & ((apart() > 0.3) | (merit < OWN_SHAPE)))[rows]]
        keep_better(fit, anew, there.on_levels(points[0][anew], found.warps[anew], levels[anew]))
        fit.correlation[(found.odds > 0) & (fit.correlation < easy)] = -1
        fit.correlation[rows[apart()[rows] > 1]] = -1
        rows = rows[fit.correlation[rows] < 0]

        flows, warps = super()._flows(there, back, points, fit, prior, levels), found.warps[rows]
        behind, covariance = reversed_warps(points[0][rows], points[1][rows], warps), found.covariance[rows]
        write_flows(flows, rows, 0, there, points[1][rows], warps, transformed(covariance, behind[:, :, :2]))
        write_flows(flows, rows, 1, back, points[0][rows], behind, covariance)
        return flows
