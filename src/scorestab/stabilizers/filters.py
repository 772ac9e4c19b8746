"""Low-pass filters in Fourier space."""

from abc import abstractmethod
from copy import copy
from dataclasses import dataclass

from torch import Tensor

from scorestab.equations.fixed import has_obstacles
from scorestab.errors import NotApplicableError, require_positive
from scorestab.grid import require_grid
from scorestab.problem import Problem, State, Update
from scorestab.stabilizers.base import Stabilizer

# A factor below this becomes 0, since it would make subnormal numbers, which are slow to multiply.
_SMALLEST_FACTOR = 1e-20
# A mode that lies exactly at a cut-off is kept, however its wavenumber has been rounded.
_ROUNDING = 1e-6


class SpectralFilter(Stabilizer):
    """A filter that multiplies each Fourier mode by a factor. A subclass writes `transfer`."""

    @abstractmethod
    def transfer(self, relative: Tensor) -> Tensor:
        """Give the factor for each mode.

        Args:
            relative: Each mode's |k|, as a fraction of the Nyquist wavenumber.

        Returns:
            The real factors, shaped like `relative`.
        """

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        if has_obstacles(problem.equation):
            raise NotApplicableError(
                "A spectral filter would reach into obstacles. Use LocalFilter."
            )
        fourier = require_grid(problem.grid, "A spectral filter").fourier(u0)
        transfer = self.transfer(fourier.relative)
        transfer = transfer.masked_fill(transfer.abs() <= _SMALLEST_FACTOR, 0)
        transfer = transfer.to(u0.dtype.to_complex())

        def apply(state: State) -> State:
            u = fourier.inverse(transfer * fourier.forward(state.u))
            return State(u, state.previous, state.history)

        return apply


@dataclass(kw_only=True)
class ExponentialFilter(SpectralFilter):
    """A filter that multiplies each mode by exp(-strength (|k| / (cutoff k_max))^order).

    Args:
        cutoff: The cut-off, as a fraction of the Nyquist wavenumber k_max.
        order: The power of |k|. Higher is sharper.
        strength: The exponent at the cut-off.
        every: The number of time steps between applications.
        onset_dt: For a range of dt, the step up to which the filter does nothing. Beyond it, the
            strength is multiplied by r (r - 1), with r = dt / onset_dt, as forward Euler grows.
    """

    cutoff: float = 1.0
    order: float = 16
    strength: float = 1.0
    every: int = 1
    onset_dt: float | None = None

    def __post_init__(self) -> None:
        require_positive(cutoff=self.cutoff, order=self.order, strength=self.strength)
        if self.onset_dt is not None:
            require_positive(onset_dt=self.onset_dt)

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        weighted = copy(self)
        if self.onset_dt is not None:
            ratio = problem.dt / self.onset_dt
            weighted.strength *= max(ratio * (ratio - 1), 0)
        return SpectralFilter.bind(weighted, problem, u0)

    def transfer(self, relative: Tensor) -> Tensor:
        return (-self.strength * (relative / self.cutoff) ** self.order).exp()


@dataclass(kw_only=True)
class SharpFilter(SpectralFilter):
    """A filter that drops the modes above a cut-off.

    Args:
        cutoff: The cut-off, as a fraction of the Nyquist wavenumber.
        every: The number of time steps between applications.
    """

    cutoff: float = 0.9
    every: int = 1

    def __post_init__(self) -> None:
        require_positive(cutoff=self.cutoff)

    def transfer(self, relative: Tensor) -> Tensor:
        return (relative <= self.cutoff * (1 + _ROUNDING)).to(relative.dtype)


@dataclass(kw_only=True)
class TwoThirdsFilter(SpectralFilter):
    """Orszag's filter, which drops the top third of the modes, where a quadratic term aliases.

    Args:
        every: The number of time steps between applications.
    """

    every: int = 1

    def transfer(self, relative: Tensor) -> Tensor:
        return SharpFilter(cutoff=2 / 3).transfer(relative)
