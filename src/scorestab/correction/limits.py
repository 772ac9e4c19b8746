"""The range of states on which a corrector was trained."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from scorestab.correction.findings import MARGIN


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
