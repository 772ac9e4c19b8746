"""The integrating-factor Runge–Kutta method of fourth order."""

from typing import cast

from torch import Tensor

from scorestab.equations import Semilinear
from scorestab.grid import require_grid
from scorestab.integrators.base import Integrator
from scorestab.integrators.spectral import SpectralStep, nonlinear_term
from scorestab.problem import Problem, Update


class IFRK4(Integrator):
    """Classical Runge–Kutta with an integrating factor for the linear term, spectral in space."""

    form = Semilinear
    order = 4

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = require_grid(problem.grid, type(self).__name__)
        equation, dt = cast(Semilinear, problem.equation), problem.dt
        fourier, nonlinear = grid.fourier(u0), nonlinear_term(problem, u0)
        half = (dt / 2 * equation.symbol(fourier)).exp()

        def step(v: Tensor, t: float) -> Tensor:
            drifted = half * v
            a = half * nonlinear(v, t)
            b = nonlinear(drifted.add(a, alpha=dt / 2), t + dt / 2)
            c = nonlinear(drifted.add(b, alpha=dt / 2), t + dt / 2)
            d = nonlinear(half * drifted.add(c, alpha=dt), t + dt)
            v = half * drifted.add(a.add(b + c, alpha=2), alpha=dt / 6)
            return v.add(d, alpha=dt / 6)

        return SpectralStep(fourier, step, dt)
