"""What the integrators that work on the spectrum share."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from scorestab.equations.time import at_time
from scorestab.grid import Fourier, require_grid
from scorestab.problem import Problem, State


@dataclass
class SpectralStep:
    """A step from spectrum to spectrum. Several in a row need no transforms in between."""

    fourier: Fourier
    step: Callable[[Tensor, float], Tensor]
    dt: float

    def __call__(self, state: State, t: float = 0.0, count: int = 1) -> State:
        """Take `count` steps from the time `t`."""
        u_hat = self.fourier.forward(state.u)
        for n in range(count):
            u_hat = self.step(u_hat, t + n * self.dt)
        return State(self.fourier.inverse(u_hat), state.previous, state.history)


def nonlinear_term(problem: Problem, u0: Tensor) -> Callable[[Tensor, float], Tensor]:
    """Return N(û, t), such that each result has memory of its own.

    A step holds several results at once, and an equation may write each into the same buffer.
    """
    equation = at_time(problem.equation, u0)
    fourier = require_grid(problem.grid, "A spectral method").fourier(u0)

    def term(u_hat: Tensor, t: float) -> Tensor:
        return equation(t).nonlinear(u_hat, fourier)

    first, second = (term(fourier.forward(u0.detach()), 0.0) for _ in range(2))
    reuses_a_buffer = first.data_ptr() == second.data_ptr()
    return (lambda u_hat, t: term(u_hat, t).clone()) if reuses_a_buffer else term
