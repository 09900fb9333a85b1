"""Affine alignment for the easy matches, and a small network for the hard ones. It needs no torch."""

from typing import Any

import numpy as np

from mvref.aligners.affine import AffineAligner, Points, reversed_warps, transformed, write_flows
from mvref.errors import InputError, needs_torch
from mvref.flow import Flows
from mvref.io.outputs.cache import file_digest
from mvref.models.headers import Weights, read_chosen
from mvref.options import MultiviewDefaults, Options
from mvref.patches.neighbours import Prior, squared_distance
from mvref.patches.network import pack_layers
from mvref.patches.review import FITTED_SHAPE, SURE, Review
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
    weights: Weights

    def __new__(cls, options: Options, **settings: Any) -> Any:
        """Weights of the model `learned` get the aligner that they were trained for."""
        if (weights := read_chosen("learned", options)).header.get("model") != "learned":
            aligner = super().__new__(cls)
            aligner.weights = weights
            return aligner
        with needs_torch("the model learned"):
            from mvref.aligners.learned_features import FeatureAligner
        return FeatureAligner(options)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.weights.require_model("matching")
        self.path = self.weights.path
        try:
            self.layers = pack_layers(self.weights.arrays)
        except ValueError as error:
            raise InputError(f"{self.path}: its tensors do not fit the matching model: {error}") from error

    def fingerprint(self) -> str:
        return file_digest(self.path)

    def seen_scenes(self) -> dict[str, list[str]]:
        return self.weights.scenes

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
        anew = rows[((found.probability > SURE) & ((apart() > 0.3) | (merit < FITTED_SHAPE)))[rows]]
        keep_better(fit, anew, there.on_levels(points[0][anew], found.warps[anew], levels[anew]))
        fit.correlation[(found.odds > 0) & (fit.correlation < easy)] = -1
        fit.correlation[rows[apart()[rows] > 1]] = -1
        rows = rows[fit.correlation[rows] < 0]

        flows, warps = super()._flows(there, back, points, fit, prior, levels), found.warps[rows]
        behind, covariance = reversed_warps(points[0][rows], points[1][rows], warps), found.covariance[rows]
        write_flows(flows, rows, 0, there, points[1][rows], warps, transformed(covariance, behind[:, :, :2]))
        write_flows(flows, rows, 1, back, points[0][rows], behind, covariance)
        return flows
