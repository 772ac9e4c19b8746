"""The range of states on which a corrector was trained."""

from typing import NamedTuple, Self

from torch import Tensor

from scorestab.correction.findings import MARGIN
from scorestab.grid import Domain


class Limits(NamedTuple):
    """The largest peak and root mean square of any training frame.

    The mean is by the volumes of the `grid` on which the frames lie. Without one, all are equal.
    """

    peak: float
    rms: float

    @classmethod
    def of(cls, frames: Tensor, grid: Domain | None = None) -> Self:
        """The limits of frames [frame, channel, *space]."""
        peak, rms = _sizes(frames, grid)
        return cls(peak.max().item(), rms.max().item())

    def exceeded(self, u: Tensor, grid: Domain | None = None) -> Tensor:
        """Which samples are well outside the range, or not finite."""
        peak, rms = _sizes(u, grid)
        return ~((peak <= MARGIN * self.peak) & (rms <= MARGIN * self.rms))


def _sizes(u: Tensor, grid: Domain | None) -> tuple[Tensor, Tensor]:
    """Each sample's peak and root mean square, in float64, whose range suits any units."""
    size = u.detach().abs()
    squares = size.double().square()
    if grid is not None:
        squares = grid.weighted(squares)
    return size.flatten(1).amax(1), squares.flatten(1).mean(1).sqrt()


StoredLimits = Limits | dict[str, Limits]
"""The limits of the whole state, or of each guarded quantity by name."""


def limits_of(quantities: dict[str, Tensor], grid: Domain | None = None) -> StoredLimits:
    """The limits of the guarded quantities of some frames. A lone "state" is stored unnamed."""
    limits = {name: Limits.of(values, grid) for name, values in quantities.items()}
    return limits.get("state", limits)
