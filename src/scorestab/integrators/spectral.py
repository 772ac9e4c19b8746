"""What the integrators that work on the spectrum share."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from scorestab.grid import Fourier
from scorestab.problem import State


@dataclass
class SpectralStep:
    """A step from spectrum to spectrum. Several in a row need no transforms in between."""

    fourier: Fourier
    step: Callable[[Tensor], Tensor]

    def __call__(self, state: State, count: int = 1) -> State:
        u_hat = self.fourier.forward(state.u)
        for _ in range(count):
            u_hat = self.step(u_hat)
        return State(self.fourier.inverse(u_hat), state.previous, state.history)
