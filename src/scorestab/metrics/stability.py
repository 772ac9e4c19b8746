"""What a run keeps, and how long it lasts. Neither looks at the reference."""

import torch
from torch import Tensor

from scorestab.grid import in_double
from scorestab.metrics.base import Context, SampleMean
from scorestab.problem import Problem

NEAR_ZERO = 1e-6


def drifts(problem: Problem, state: Tensor, initial: Tensor) -> dict[str, Tensor]:
    """|I(state) - I(initial)| / |I(initial)| for each invariant and diagnostic I, by sample.

    The drift is absolute where I starts at zero, as the mass of a cosine does.
    """

    def quantities(u: Tensor) -> dict[str, Tensor]:
        u, equation, grid = in_double(u), problem.equation, problem.grid
        return equation.invariants(u, grid) | equation.diagnostics(u, grid)

    now = quantities(state)
    return {
        name: (now[name] - start).abs() / start.abs().where(start.abs() > NEAR_ZERO, 1)
        for name, start in quantities(initial).items()
    }


class InvariantDrift(SampleMean):
    """The relative change of each invariant since the start, as `drift_<name>`."""

    def per_sample(
        self, prediction: Tensor, reference: Tensor, context: Context
    ) -> dict[str, Tensor]:
        found = drifts(context.problem, context.state, context.initial)
        return {f"drift_{name}": drift for name, drift in found.items()}


class BlowupTime(SampleMean):
    """The mean time at which samples blew up, over those that have."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        lost = prediction.flatten(1).isnan().any(1)
        return context.blowup_time.where(lost, torch.nan)
