"""Low-pass filters in Fourier space."""

from abc import abstractmethod
from copy import copy
from dataclasses import dataclass

from torch import Tensor

from scorestab.equations.fixed import has_obstacles
from scorestab.errors import NotApplicableError, require_positive
from scorestab.problem import Problem, State, Update
from scorestab.stabilizers.base import Stabilizer


class SpectralFilter(Stabilizer):
    """Multiply each Fourier mode by a factor."""

    @abstractmethod
    def transfer(self, relative: Tensor) -> Tensor:
        """The factor, given |k| as a fraction of the Nyquist wavenumber."""

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        if has_obstacles(problem.equation):
            raise NotApplicableError(
                "A spectral filter would reach into obstacles. Use LocalFilter."
            )
        fourier = problem.grid.fourier(u0)
        transfer = self.transfer(fourier.relative)
        # Subnormal numbers are many times slower to multiply.
        transfer = (transfer * (transfer > 1e-20)).to(u0.dtype.to_complex())

        def apply(state: State) -> State:
            u = fourier.inverse(transfer * fourier.forward(state.u))
            return State(u, state.previous, state.history)

        return apply


@dataclass(kw_only=True)
class ExponentialFilter(SpectralFilter):
    """Multiply by exp(-strength (|k| / (cutoff k_max))^order).

    Args:
        cutoff: A fraction of the Nyquist wavenumber k_max.
        order: Higher is sharper.
        strength: The exponent at the cut-off.
        every: Steps between applications.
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
    """Drop the modes above a cut-off.

    Args:
        cutoff: A fraction of the Nyquist wavenumber.
        every: Steps between applications.
    """

    cutoff: float = 0.9
    every: int = 1

    def __post_init__(self) -> None:
        require_positive(cutoff=self.cutoff)

    def transfer(self, relative: Tensor) -> Tensor:
        return (relative <= self.cutoff * (1 + 1e-6)).to(relative.dtype)


@dataclass(kw_only=True)
class TwoThirdsFilter(SpectralFilter):
    """Orszag's rule: drop the top third of the modes, which a quadratic term aliases.

    Args:
        every: Steps between applications.
    """

    every: int = 1

    def transfer(self, relative: Tensor) -> Tensor:
        return SharpFilter(cutoff=2 / 3).transfer(relative)
