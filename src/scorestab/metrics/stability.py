"""What a run keeps, and how long it lasts. Neither looks at the reference."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from scorestab.grid import in_double
from scorestab.metrics.base import Context, SampleMean
from scorestab.problem import Problem

# An integral whose terms cancel to this share of their sum is zero, but for float32's rounding.
NEAR_ZERO = 1e-6


def gross_sizes(quantities: Callable[[Tensor], dict[str, Tensor]], u: Tensor) -> dict[str, Tensor]:
    """The size [sample] that each quantity I would have if nothing in it cancelled, by name.

    It is Σ |u ∂I/∂u|, which for a total is the integral of |u|. It is 1 where I has no gradient.
    """
    u = in_double(u).detach()
    sizes = {name: torch.ones_like(value) for name, value in quantities(u).items()}
    # A plugin's diagnostic may leave PyTorch, and then fails on a state that asks for gradients.
    with suppress(RuntimeError), torch.inference_mode(False), torch.enable_grad():
        u = u.clone().requires_grad_()
        for name, value in quantities(u).items():
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value.sum(), u, retain_graph=True)
                sizes[name] = (gradient * u.detach()).abs().flatten(1).sum(1)
    return sizes


def drifts(problem: Problem, state: Tensor, initial: Tensor) -> dict[str, Tensor]:
    """The relative change [sample] of each invariant and diagnostic I, by name.

    It is |I(state) - I(initial)| / |I(initial)|. Where I starts at zero, as the mass of a cosine
    does, it is relative to the gross size of I, and absolute where that is zero too.
    """

    def quantities(u: Tensor) -> dict[str, Tensor]:
        u, equation, grid = in_double(u), problem.equation, problem.grid
        return equation.invariants(u, grid) | equation.diagnostics(u, grid)

    now, gross, relative = quantities(state), gross_sizes(quantities, initial), {}
    for name, start in quantities(initial).items():
        size = torch.where(start.abs() > NEAR_ZERO * gross[name], start.abs(), gross[name])
        relative[name] = (now[name] - start).abs() / size.where(size > 0, 1)
    return relative


class InvariantDrift(SampleMean):
    """The relative change of each invariant since the start, as `drift_<name>`."""

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> dict[str, Tensor]:
        by_name = drifts(context.problem, context.state, context.initial)
        return {f"drift_{name}": drift for name, drift in by_name.items()}


class BlowupTime(SampleMean):
    """The mean time at which samples blew up, over those that have."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        lost = prediction.flatten(1).isnan().any(1)
        return context.blowup_time.where(lost, torch.nan)
