"""The range of states on which a corrector was trained."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

MARGIN = 1.3
"""How many times larger than any training frame a state may be.

A smaller margin catches more wrong runs, and raises more false alarms.
"""


class Limits(NamedTuple):
    """The largest peak and root mean square of any training frame."""

    peak: float
    rms: float

    @classmethod
    def of(cls, frames: Tensor) -> Self:
        """The limits of frames [frame, channel, *space]."""
        peak, rms = _sizes(frames)
        return cls(peak.max().item(), rms.max().item())

    def exceeded(self, u: Tensor) -> Tensor:
        """Which samples are well outside the range, or not finite."""
        peak, rms = _sizes(u)
        return ~((peak <= MARGIN * self.peak) & (rms <= MARGIN * self.rms))

    def complaint(self, u: Tensor, quantity: str) -> str | None:
        """What is wrong with the worst sample, if any is `exceeded`."""
        peak, rms = self.of(u)
        if peak <= MARGIN * self.peak and rms <= MARGIN * self.rms:
            return None
        if not math.isfinite(peak):
            return "the state is no longer finite"
        if rms * self.peak > peak * self.rms:  # whichever is further past its limit
            name, size, limit = "root mean square", rms, self.rms
        else:
            name, size, limit = "peak", peak, self.peak
        return (
            f"the {quantity} is outside the corrector's training range: its {name} is "
            f"{size:.3g}, and the training data's was at most {limit:.3g}"
        )


def _sizes(u: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's peak and root mean square, in float64, whose range suits any units."""
    size = u.detach().abs().flatten(1)
    return size.amax(1), vector_norm(size, dim=1, dtype=torch.float64) / size.shape[1] ** 0.5


StoredLimits = Limits | dict[str, Limits]
"""The limits of the whole state, or of each guarded quantity by name."""


def limits_of(quantities: dict[str, Tensor]) -> StoredLimits:
    """The limits of the guarded quantities of some frames. A lone "state" is stored unnamed."""
    limits = {name: Limits.of(values) for name, values in quantities.items()}
    return limits.get("state", limits)
