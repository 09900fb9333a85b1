"""The aligner of the model `learned`: affine alignment of its feature maps, with a predicted uncertainty."""

import numpy as np
import torch

from mvref.aligners.affine import AffineAligner
from mvref.aligners.network import NetworkAligner
from mvref.models.devices import one_thread_inference, running_on
from mvref.models.learned import CONTRASTS, LearnedFeatures
from mvref.options import Options
from mvref.patches.contrast import UNIT, ZERO, normalise
from mvref.patches.pyramid import Pyramid
from mvref.patches.search import Fit
from mvref.patches.window import Window

_STRIP_PIXELS = {"cpu": 50_000}  # small enough for a core's cache; other devices take whole octaves


class FeatureAligner(NetworkAligner[Pyramid, LearnedFeatures], AffineAligner):
    """The network runs once on each image, on any device. The alignment is compiled code on the CPU."""

    model_class = LearnedFeatures
    shard_matches = 30_000
    rounds = 2

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.channels = self.model.channels
        self._callers_threads = torch.get_num_threads()

    def describe(self, octave: np.ndarray, maps: np.ndarray) -> None:
        inputs = np.empty((len(CONTRASTS), *octave.shape), np.uint16)
        for contrast, out in zip(CONTRASTS, inputs, strict=True):
            normalise(octave, contrast, out)
        margin = self.model.depth
        inputs = np.pad(inputs, [(0, 0), (margin, margin), (margin, margin)], mode="edge")
        rows = max(16, _STRIP_PIXELS.get(self.device.type, 1 << 22) // octave.shape[1])
        with one_thread_inference(self._callers_threads), running_on(self.device, self.precision):
            for top in range(0, len(octave), rows):
                strip = torch.from_numpy(inputs[None, :, top : top + rows + 2 * margin].astype(np.float32))
                features = self.model(strip.to(self.device).sub_(ZERO).div_(UNIT))[0]
                maps[:, top : top + rows] = features.mul_(UNIT).add_(ZERO).clamp_(0, 65535).cpu().numpy()

    def fine_stage(self, zoom: float) -> Window:
        side, sigma = (48, 12.0) if zoom > 1.4 else (32, 8.0)
        return Window(side, sigma, stiffness=10.0, iterations=6, tolerance=0.03, reweight_below=0.96)

    def expected_error(
        self, source: Pyramid, target: Pyramid, points: np.ndarray, fit: Fit, disagreement: np.ndarray
    ) -> np.ndarray:
        evidence = fit.correlation, fit.covariance[:, [0, 1, 1, 2]].reshape(-1, 2, 2), disagreement
        with one_thread_inference(self._callers_threads), running_on(self.device):
            tensors = (torch.tensor(values, dtype=torch.float32, device=self.device) for values in evidence)
            return self.model.error_scale(*tensors).cpu().numpy()
