"""What aligners with a trained model share."""

import sys
from typing import Generic

import torch

from mvref.aligners.base import UNRECORDED, Aligner, Prepared
from mvref.errors import InputError
from mvref.models.devices import choose_device, effective_precision, explain_device
from mvref.models.headers import chosen_weights as chosen_weights
from mvref.models.headers import shipped_weights as shipped_weights
from mvref.models.storage import AnyModel, load_model
from mvref.models.weights import file_hash
from mvref.options import Options


class NetworkAligner(Aligner[Prepared], Generic[Prepared, AnyModel]):
    """Loads `options.weights` into `self.model`, a `model_class` on `self.device`."""

    takes_weights = True
    model_class: type[AnyModel]

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.path = chosen_weights(self.model_class.name, options)
        if not options.weights and not self.path.is_file():
            raise InputError(f"the aligner {options.aligner} needs weights: give those that train.py wrote")
        self.device = choose_device(options.device)
        self.precision = effective_precision(self.device, options.precision)
        if options.progress and not (choice := explain_device(options.device)).gpu_unusable:
            print(choice, file=sys.stderr)
        self.model = load_model(self.model_class, self.path).to(self.device)

    def seen_scenes(self) -> dict[str, list[str]]:
        if self.model.seen_scenes is None:  # the shipped weights saw only photos
            return {UNRECORDED: []} if self.options.weights else {}
        return self.model.seen_scenes

    def view_budget(self) -> int:
        """Prepared images may be on the device, so they get no more than a quarter of its memory."""
        if self.device.type != "cuda":
            return super().view_budget()
        return min(super().view_budget(), torch.cuda.get_device_properties(self.device).total_memory // 4)

    def fingerprint(self) -> str:
        return file_hash(self.path) + ("" if self.precision == "float32" else f" {self.precision}")
