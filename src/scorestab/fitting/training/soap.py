"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each layer's gradients."""

# ruff: noqa: SLF001 (PyTorch documents its `foreach` operations under underscored names)

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# Adam's β₁ and β₂. Nearer to 1 they average away more noise, and follow a change more slowly.
_MOMENTUM = 0.95
_VARIANCE_DECAY = 0.99
_STEPS_BETWEEN_BASES = 20  # fewer keep the bases fresher, and each time costs two eigenproblems
_EPSILON = 1e-12  # keeps the division finite where a gradient has always been zero

_State = dict[str, Any]
"""What is kept for one weight. Checkpoints hold it.

    count                              the steps so far
    momentum, square                   Adam's means of the gradient and its square, in the bases
    left_covariance, right_covariance  of a matrix: its gradient's, over rows and over columns
    left, right                        their eigenbases, as columns
"""


class SOAP(torch.optim.Optimizer):
    """The SOAP optimiser. It takes a weight as a matrix of outputs by inputs; vectors get Adam."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every weight that has a gradient, in full precision even under autocast."""
        loss = closure() if closure else None
        for group in self.param_groups:
            gradients = {w: w.grad for w in group["params"] if w.grad is not None}
            if gradients:
                device = group["params"][0].device
                with torch.no_grad(), torch.autocast(device.type, enabled=False):
                    self._update(gradients, group["lr"])
        return loss

    def _update(self, gradients: dict[Tensor, Tensor], lr: float) -> None:
        """Take one of Adam's steps in each weight's bases.

        A `foreach` operation serves all the weights at once, which on a GPU is one kernel.
        """
        weights, states = list(gradients), [self.state[weight] for weight in gradients]
        rotated = list(map(_take_in, gradients.values(), states))
        momenta, squares = ([state[key] for state in states] for key in ("momentum", "square"))
        torch._foreach_lerp_(momenta, rotated, 1 - _MOMENTUM)
        torch._foreach_lerp_(squares, torch._foreach_mul(rotated, rotated), 1 - _VARIANCE_DECAY)

        sizes = torch._foreach_sqrt(squares)
        torch._foreach_add_(sizes, _EPSILON)
        directions = torch._foreach_div(momenta, sizes)
        changes = list(map(_out_of_bases, directions, states, weights))
        torch._foreach_mul_(changes, [lr * _bias_correction(state["count"]) for state in states])
        torch._foreach_sub_(weights, changes)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state. Older checkpoints hold the momentum outside the bases, as `mean`."""
        super().load_state_dict(state_dict)
        for state in self.state.values():
            if "mean" in state:
                state["momentum"] = _into_bases(state.pop("mean"), state)


def _take_in(gradient: Tensor, state: _State) -> Tensor:
    """Count a gradient, bring the bases up to date with it, and return it in those bases."""
    is_matrix = gradient.ndim > 1
    if is_matrix:
        gradient = gradient.flatten(1)
    if not state:
        state.update(_first_state(gradient))
    state["count"] += 1
    if is_matrix:
        transposed, decay = gradient.T, _VARIANCE_DECAY
        state["left_covariance"].addmm_(gradient, transposed, beta=decay, alpha=1 - decay)
        state["right_covariance"].addmm_(transposed, gradient, beta=decay, alpha=1 - decay)
        if state["count"] % _STEPS_BETWEEN_BASES == 0:
            _renew_bases(state)
    return _into_bases(gradient, state)


def _first_state(gradient: Tensor) -> _State:
    state: _State = {"count": 0}
    state.update(momentum=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    if gradient.ndim > 1:
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            state[f"{side}_covariance"] = gradient.new_zeros(size, size)
            state[side] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
    return state


def _renew_bases(state: _State) -> None:
    """Find the covariances' eigenbases, and move Adam's means into them. This waits for a GPU."""
    overlaps = []
    for side in ("left", "right"):
        old_basis, covariance = state[side], state[f"{side}_covariance"].double()
        state[side] = torch.linalg.eigh(covariance).eigenvectors.to(old_basis).contiguous()
        overlaps.append(state[side].T @ old_basis)
    left, right = overlaps
    state["momentum"] = left @ state["momentum"] @ right.T
    # The variances move as if the old coordinates were independent.
    state["square"] = left.square() @ state["square"] @ right.square().T


def _into_bases(x: Tensor, state: _State) -> Tensor:
    return state["left"].T.mm(x).mm(state["right"]) if x.ndim > 1 else x


def _out_of_bases(x: Tensor, state: _State, weight: Tensor) -> Tensor:
    return state["left"].mm(x).mm(state["right"].T).view_as(weight) if x.ndim > 1 else x


def _bias_correction(count: int) -> float:
    """The factor that makes up for both of Adam's means having started at zero."""
    return (1 - _VARIANCE_DECAY**count) ** 0.5 / (1 - _MOMENTUM**count)
