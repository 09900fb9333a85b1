"""The interface that every trainable model implements."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor, nn

# source, target  (B, 3, S, S) float32 RGB from 0 to 1
# offset          (B, 2) where the source's central pixel lies in the target, as (x, y) pixels from its centre
# jacobian        (B, 2, 2) the derivative there of the target's (x, y) by the source's
# synthetic       (B,) bool, whether both patches come from one image
Batch = dict[str, Tensor]


class Model(nn.Module, ABC):
    name: ClassVar[str]  # written into weight files, so that another model refuses them

    @abstractmethod
    def loss(self, batch: Batch) -> dict[str, Tensor]:
        """The scalar `loss` to minimise, the predicted `offset` (B, 2), and any further scalars to log."""

    def settings(self) -> dict[str, Any]:
        """The constructor arguments that loading must repeat, as JSON values."""
        return {}

    def initialize(self) -> None:
        """Set the starting weights of a new training run. A resumed run skips this."""

    def backbone_parameters(self) -> list[nn.Parameter]:
        """The parameters that stay fixed during a schedule's frozen epochs."""
        return []
