"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each layer's gradients."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# Adam's β₁ and β₂. Nearer to 1 they average away more noise, and follow a change more slowly.
_MOMENTUM = 0.95
_VARIANCE_DECAY = 0.99
_STEPS_BETWEEN_BASES = 20  # fewer keep the bases fresher, and each time costs two eigenproblems
_EPSILON = 1e-12  # keeps the division finite where a gradient has always been zero


class SOAP(torch.optim.Optimizer):
    """The SOAP optimiser. It takes a weight as a matrix of outputs by inputs; vectors get Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every weight that has a gradient, in full precision even under autocast."""
        loss = closure() if closure else None
        with (
            torch.no_grad(),
            torch.autocast(self.param_groups[0]["params"][0].device.type, enabled=False),
        ):
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None:
                        self._update(weight, weight.grad, self.state[weight], group["lr"])
        return loss

    @staticmethod
    def _update(weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        """Take one of Adam's steps. The mean is kept unrotated, and the variance in the bases."""
        is_matrix = gradient.ndim > 1
        gradient = gradient.flatten(1) if is_matrix else gradient
        if not state:
            state.update(
                count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient)
            )
        state["count"] += 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        if is_matrix:
            left, right = _bases(gradient, state)
            gradient, mean = left.T @ torch.stack([gradient, mean]) @ right
        square = state["square"].lerp_(gradient * gradient, 1 - _VARIANCE_DECAY)
        direction = mean / square.sqrt().add_(_EPSILON)
        if is_matrix:
            direction = left @ direction @ right.T
        count = state["count"]
        bias_correction = (1 - _VARIANCE_DECAY**count) ** 0.5 / (1 - _MOMENTUM**count)
        weight.sub_(direction.view_as(weight), alpha=lr * bias_correction)


def _bases(gradient: Tensor, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Update the gradient's covariances over rows and columns, and return their eigenbases."""
    count = state["count"]
    for side, g in (("left", gradient), ("right", gradient.T)):
        if count == 1:
            state[f"{side}_covariance"] = g.new_zeros(len(g), len(g))
            state[side] = torch.eye(len(g), device=g.device)
        covariance = state[f"{side}_covariance"]
        covariance.addmm_(g, g.T, beta=_VARIANCE_DECAY, alpha=1 - _VARIANCE_DECAY)
        if count % _STEPS_BETWEEN_BASES == 0:
            basis = torch.linalg.eigh(covariance.double()).eigenvectors.to(g.dtype).contiguous()
            # Adam's variances move to the new basis as if its old coordinates were independent.
            overlap = (basis.T @ state[side]).square()
            square = state["square"]
            state["square"] = overlap @ square if side == "left" else square @ overlap.T
            state[side] = basis
    return state["left"], state["right"]
