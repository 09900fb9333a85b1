"""The interface that every trainable model implements."""

import inspect
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from mvref.io.config import default_settings, is_plain

# source, target  (B, 3, S, S) float32 RGB from 0 to 1
# offset          (B, 2) where the source's central pixel lies in the target, as (x, y) pixels from its centre
# jacobian        (B, 2, 2) the derivative there of the target's (x, y) by the source's
# synthetic       (B,) bool, whether both patches come from one image
# With data.views, a sample has several views and their cameras instead: see mvref.training.samples.views.
Batch = dict[str, Tensor]


class Model(nn.Module, ABC):
    name: ClassVar[str]  # written into weight files, so that another model refuses them; else the class's
    # The scalar of `loss` whose mean over the validation set picks best.ckpt. None takes the error rate of
    # the model's aligner; without one, the end-point error of `offset`; and without that, the loss.
    metric: ClassVar[str | None] = None
    higher_is_better: ClassVar[bool] = False

    # The names of the scenes used for "training" and "validation", also by runs that it started from.
    seen_scenes: dict[str, list[str]] | None = None
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.name = getattr(cls, "name", cls.__name__)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        model = super().__new__(cls)
        vars(model)["_arguments"] = arguments, keywords
        return model

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor | dict[str, Tensor]:
        """The scalar to minimise; or that as `loss`, with any further scalars to log.

        A predicted `offset` (B, 2) among them is scored and drawn.
        """

    def settings(self) -> dict[str, Any]:
        """The constructor arguments that loading must repeat, as JSON values. By default, all that are."""
        arguments, keywords = self._arguments
        given = inspect.signature(type(self).__init__).bind(self, *arguments, **keywords).arguments
        known = default_settings(type(self))
        settings = known | {name: given[name] for name in known if name in given} | keywords
        return {name: value for name, value in settings.items() if is_plain(value)}

    def initialize(self) -> list[Path] | None:
        """Set the starting weights of a new run, and return any files that they came from, for its record."""
        return None

    def backbone_parameters(self) -> list[nn.Parameter]:
        """The parameters that stay fixed during a schedule's frozen epochs."""
        return []
