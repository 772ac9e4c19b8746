"""A stabilizer that enforces bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from scorestab._util.devices import constant
from scorestab.errors import InputError, NotApplicableError
from scorestab.problem import Problem, Update, on_field
from scorestab.stabilizers.base import LocalStabilizer


@dataclass(kw_only=True)
class Clamp(LocalStabilizer):
    """A stabilizer that keeps a real field between two bounds.

    Args:
        lower: One number, or one for each channel. By default, the least initial value of each
            sample and channel.
        upper: One number, or one for each channel. By default, the greatest initial value.
        every: The number of time steps between applications.
    """

    lower: float | list[float] | None = None
    upper: float | list[float] | None = None
    every: int = 1

    def stencil_reach(self) -> int | None:
        """No halo is needed, unless a bound is taken from the whole initial field."""
        return None if self.lower is None or self.upper is None else 0

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        if u0.is_complex():
            raise NotApplicableError("Clamp needs a real field.")
        dims = problem.grid.dims

        def by_channel(bound: float | list[float]) -> Tensor:
            numbers = torch.as_tensor(bound, dtype=torch.float64).flatten().tolist()
            values = constant(numbers, u0).view(-1, *[1] * len(dims))
            if len(values) not in (1, u0.shape[1]):
                raise InputError(f"Clamp has the bounds {bound} for {u0.shape[1]} channel(s).")
            return values

        lower = u0.amin(dims, keepdim=True) if self.lower is None else by_channel(self.lower)
        upper = u0.amax(dims, keepdim=True) if self.upper is None else by_channel(self.upper)
        return on_field(lambda u: u.clamp(lower, upper))
