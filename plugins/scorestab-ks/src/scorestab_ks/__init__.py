"""The Kuramoto–Sivashinsky equation, with an integrator, a stabilizer and a metric to suit it."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from scorestab import Fourier, Grid, Problem, Update, on_field
from scorestab.equations import Equation, Semilinear
from scorestab.integrators import Integrator
from scorestab.metrics import Context, SampleMean
from scorestab.stabilizers import Stabilizer


@dataclass(kw_only=True)
class KuramotoSivashinsky(Equation):
    """The Kuramoto–Sivashinsky equation.

        u_t + convection u u_x + antidiffusion u_xx + hyperviscosity u_xxxx = 0

    Long waves grow and short ones decay. With the defaults it is chaotic on periods above about 22.

    Args:
        convection: The strength of the nonlinear term.
        antidiffusion: The coefficient that feeds the long waves.
        hyperviscosity: The coefficient that damps the short ones.
    """

    convection: float = 1.0
    antidiffusion: float = 1.0
    hyperviscosity: float = 1.0

    symmetries = ("shift_x",)

    def symbol(self, fourier: Fourier) -> Tensor:
        return (self.antidiffusion - self.hyperviscosity * fourier.k_squared) * fourier.k_squared

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        return -fourier.ik[0] * fourier.forward(self.flux(fourier.inverse(u_hat)))

    def flux(self, u: Tensor) -> Tensor:
        return self.convection / 2 * u * u

    def wave_speed(self, u: Tensor) -> Tensor:
        return self.convection * u

    def source(self, u: Tensor, grid: Grid) -> Tensor:
        inner = -self.antidiffusion * u - self.hyperviscosity * grid.second_difference(u)
        return grid.second_difference(inner)

    def invariants(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The `mean` of u."""
        return {"mean": u.flatten(1).mean(1)}


class SemiImplicitEuler(Integrator):
    """Backward Euler on the linear term and forward Euler on the rest, spectral in space."""

    form = Semilinear
    order = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        equation, fourier = cast(Semilinear, problem.equation), problem.grid.fourier(u0)
        implicit = 1 / (1 - problem.dt * equation.symbol(fourier))

        def step(u: Tensor) -> Tensor:
            u_hat = fourier.forward(u)
            return fourier.inverse(
                implicit * (u_hat + problem.dt * equation.nonlinear(u_hat, fourier))
            )

        return on_field(step)


@dataclass(kw_only=True)
class Hyperviscosity(Stabilizer):
    """A filter that multiplies each mode by exp(-(|k| / wavenumber)^order), whatever the grid.

    Args:
        wavenumber: The wavenumber at which the damping sets in.
        order: The power of |k|. Higher is sharper.
        every: The number of time steps between applications.
    """

    wavenumber: float = 3.5
    order: float = 8
    every: int = 1

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        fourier = problem.grid.fourier(u0)
        exponent = (fourier.k_squared / self.wavenumber**2) ** (self.order / 2)
        damping = (-exponent.clamp(max=30)).exp()  # subnormal numbers are slow
        return on_field(lambda u: fourier.inverse(damping * fourier.forward(u)))


class EnergyRatio(SampleMean):
    """The mean square over the reference's, which still means something once chaos has set in."""

    def per_sample(self, prediction: Tensor, reference: Tensor, context: Context) -> Tensor:
        return prediction.square().flatten(1).mean(1) / reference.square().flatten(1).mean(1)
