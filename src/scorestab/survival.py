"""Which samples of a run have blown up, and when."""

import math

import torch
from torch import Tensor

BLOWUP_FACTOR = 1e3


class Survival:
    """A sample is lost once max|u| passes 1000 times the larger of 1 and its initial value.

    Attributes:
        alive: [sample], shaped to broadcast against a state.
    """

    def __init__(self, u0: Tensor, steps: int = 0, blowup_time: Tensor | None = None) -> None:
        """`steps` and `blowup_time` are those of a run that goes on."""
        self._limit = BLOWUP_FACTOR * _peak(u0).clamp(min=1)
        never = torch.full_like(self._limit, math.nan)
        self._lost_earlier = never if blowup_time is None else blowup_time.view_as(never)
        self._survived = torch.full_like(never, steps, dtype=torch.int64)
        self.alive = self._lost_earlier.isnan()

    def holds(self, u: Tensor) -> bool:
        """Whether `u` would lose no further sample. This waits for the device."""
        return bool((_peak(u) <= self._limit)[self.alive].all())

    def record(self, u: Tensor, steps: int = 1) -> None:
        self.alive = self.alive & (_peak(u) <= self._limit)
        self._survived.add_(self.alive, alpha=steps)

    def blowup_time(self, dt: float) -> Tensor:
        """[sample], NaN for those that live."""
        time = torch.where(self.alive, math.nan, (self._survived + 1).double() * dt)
        return torch.where(self._lost_earlier.isnan(), time, self._lost_earlier).flatten()


def _peak(u: Tensor) -> Tensor:
    u = u.detach()
    # The modulus of a complex number is slow; its larger part is within a factor of √2.
    parts = torch.view_as_real(u.resolve_conj()).flatten(-2) if u.is_complex() else u
    return parts.abs().amax(dim=tuple(range(1, u.ndim)), keepdim=True)
