"""What aligners with a trained model share."""

import sys
from typing import Generic

import torch

from mvref.aligners.base import Aligner, Prepared
from mvref.io.outputs.cache import file_digest
from mvref.models.devices import choose_device, effective_precision, explain_device
from mvref.models.headers import read_chosen
from mvref.models.storage import AnyModel, load_model
from mvref.options import Options


class NetworkAligner(Aligner[Prepared], Generic[Prepared, AnyModel]):
    """Loads `options.weights` into `self.model`, a `model_class` on `self.device`."""

    takes_weights = True
    model_class: type[AnyModel]

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        weights = read_chosen(self.model_class.name, options)
        self.path, self.device = weights.path, choose_device(options.device)
        self.precision = effective_precision(self.device, options.precision)
        if options.progress and not (choice := explain_device(options.device)).gpu_unusable:
            print(choice, file=sys.stderr)
        self.model = load_model(self.model_class, weights).to(self.device)

    def seen_scenes(self) -> dict[str, list[str]]:
        return self.model.seen_scenes or {}

    def view_budget(self) -> int:
        """Prepared images may be on the device, so they get no more than a quarter of its memory."""
        if self.device.type != "cuda":
            return super().view_budget()
        return min(super().view_budget(), torch.cuda.get_device_properties(self.device).total_memory // 4)

    def fingerprint(self) -> str:
        return file_digest(self.path) + ("" if self.precision == "float32" else f" {self.precision}")
