"""Exponential time differencing of fourth order."""

import math
from typing import cast

import torch
from torch import Tensor

from scorestab.equations import Semilinear
from scorestab.grid import in_double, require_grid
from scorestab.integrators.base import Integrator
from scorestab.integrators.spectral import SpectralStep, nonlinear_term
from scorestab.problem import Problem, Update

# On the unit circle the trapezoidal rule converges so fast that this many reach double precision.
_CONTOUR_POINTS = 32


class ETDRK4(Integrator):
    """Cox and Matthews' exponential Runge–Kutta method, spectral in space."""

    form = Semilinear
    order = 4

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        grid = require_grid(problem.grid, type(self).__name__)
        equation = cast(Semilinear, problem.equation)
        nonlinear, dt = nonlinear_term(problem, u0), problem.dt
        symbol = equation.symbol(grid.fourier(in_double(u0[:0])))
        whole, half, stage, third_v, third_b, first, middle, last = (
            weight.to(u0.dtype.to_complex()) for weight in _weights(symbol, dt)
        )

        def step(v: Tensor, t: float) -> Tensor:
            halfway, across = half * v, whole * v
            n_v = nonlinear(v, t)
            n_a = nonlinear(halfway.addcmul(stage, n_v), t + dt / 2)
            n_b = nonlinear(halfway.addcmul_(stage, n_a), t + dt / 2)
            n_c = nonlinear(across.addcmul(third_v, n_v).addcmul_(third_b, n_b), t + dt)
            return across.addcmul_(first, n_v).addcmul_(middle, n_a + n_b).addcmul_(last, n_c)

        return SpectralStep(grid.fourier(u0), step, dt)


def _weights(symbol: Tensor, dt: float) -> tuple[Tensor, ...]:
    """The method's weights, by Kassam and Trefethen's contour means, which avoid cancellation.

    In order: the linear flow over a whole and a half step; the weight of N in the first two stages;
    those of N(v) and N(b) in the third; and those of N(v), N(a) + N(b) and N(c) in the result.

    The means go round the whole circle and stay complex. The usual half circle and real part hold
    for a real symbol only, and would make the method first order on a dispersive equation.
    """
    centre = dt * symbol.to(torch.complex128)
    turns = torch.arange(0.5, _CONTOUR_POINTS, dtype=torch.float64, device=symbol.device)
    z = centre[..., None] + (2j * math.pi * turns / _CONTOUR_POINTS).exp()
    growth, cube, half = z.exp(), z * z * z, (centre / 2).exp()
    stage = dt * (((z / 2).exp() - 1) / z).mean(-1)
    return (
        centre.exp(),
        half,
        stage,
        (half - 1) * stage,
        2 * stage,
        dt * ((-4 - z + growth * (4 - 3 * z + z * z)) / cube).mean(-1),
        dt * (2 * (2 + z + growth * (z - 2)) / cube).mean(-1),
        dt * ((-4 - 3 * z - z * z + growth * (4 - z)) / cube).mean(-1),
    )
