"""Muon (Jordan et al., 2024) for convolutions, which torch's does not take, and Adam for the rest."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Steps along the orthogonalised momentum, scaled so that `lr` means about what it does for Adam.

    Biases, norms and linear layers take Adam's steps, at `adam_share` of the rate.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float = 1e-3, momentum: float = 0.9, adam_share: float = 0.1
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "adam_share": adam_share})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.sub_(self._direction(parameter, parameter.grad, group), alpha=group["lr"])
        return loss

    def _direction(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        state, momentum = self.state[parameter], group["momentum"]
        if not state:
            state.update(step=0, mean=torch.zeros_like(parameter))
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 1 - momentum)
        if parameter.ndim == 4 and len(parameter) >= 8:
            matrix = gradient.lerp(mean, momentum).flatten(1)
            return 0.2 * max(matrix.shape) ** 0.5 * orthogonalize(matrix).view(parameter.shape)
        square = state.setdefault("square", torch.zeros_like(parameter)).lerp_(gradient.square(), 0.01)
        spread = (square / (1 - 0.99 ** state["step"])).sqrt()
        return group["adam_share"] * mean / (1 - momentum ** state["step"]) / (spread + 1e-8)


def orthogonalize(matrix: Tensor) -> Tensor:
    """The same singular vectors with singular values near 1, by Newton-Schulz steps on the Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalize(matrix.T).T.contiguous()
    matrix = matrix / (matrix.norm() + 1e-20)
    gram = matrix @ matrix.T
    identity = whitening = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(5):
        factor = 3.4445 * identity - 4.7750 * gram + 2.0315 * gram @ gram
        gram, whitening = factor @ gram @ factor, factor @ whitening
    return whitening @ matrix
