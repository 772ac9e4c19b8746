"""Godunov's method and its higher orders, for systems of conservation laws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from scorestab._util.devices import may_wait_for
from scorestab.codegen.branching import usually
from scorestab.equations import Equation, Fluid, System
from scorestab.equations.fluid import fastest_wave_speed
from scorestab.equations.positivity import is_positive, limited_change
from scorestab.errors import InputError, NotApplicableError
from scorestab.grid import Grid, require_grid
from scorestab.grid.resampling import monotonised_central
from scorestab.integrators import riemann
from scorestab.integrators.base import Compilable, Integrator, OwnSteps
from scorestab.integrators.method_of_lines import ssp_rk3
from scorestab.integrators.superbee import superbee
from scorestab.integrators.weno5 import reconstruct
from scorestab.problem import Problem, Update

Reconstruction = Literal["constant", "mc", "superbee", "weno5"]
_LIMITERS = {"mc": monotonised_central, "superbee": superbee}
_GHOST_CELLS = {"constant": 1, "mc": 2, "superbee": 2, "weno5": 3}
_MOST_STEPS = 10**6  # a sample that needs this many within one dt has all but blown up
# The factor by which an initial condition must stay clear of the smallest and the largest number.
# It leaves room for a shock's compression, a rarefaction, and the sums within a step.
_HEADROOM = 50


@dataclass(kw_only=True)
class FiniteVolume(Integrator, Compilable):
    """Finite volumes, one axis at a time. Each sample takes its own stable steps within dt.

    Args:
        reconstruction: `constant` is first order. `mc` and `superbee` are MUSCL–Hancock with that
            limiter. `weno5` takes SSP-RK3 steps.
        flux: The Riemann solver. `hllc` is for a `Fluid`.
        cfl: The largest Courant number of a step.
    """

    reconstruction: Reconstruction = "mc"
    flux: Literal["rusanov", "hllc"] = "hllc"
    cfl: float = 0.9

    form = System
    takes_own_steps = True

    def __post_init__(self) -> None:
        if not 0 < self.cfl <= 1:
            raise InputError(f"cfl must be above 0 and at most 1, not {self.cfl}.")

    def check(self, equation: Equation) -> None:
        super().check(equation)
        if self.flux == "hllc" and not isinstance(equation, Fluid):
            raise NotApplicableError(
                f"HLLC is for fluids. Set flux: rusanov for {type(equation).__name__}."
            )

    def bind(self, problem: Problem, u0: Tensor) -> Update:
        equation: Any = problem.equation
        grid = require_grid(problem.grid, type(self).__name__)
        if grid.centring == "node" and not all(grid.periodic):
            raise NotApplicableError("Finite volumes need a grid of cells: set centring: cell.")
        # A user who differentiates a run gets the check anywhere. Training gets it in validation.
        is_checked = may_wait_for(u0) or (u0.requires_grad and not u0.is_meta)
        if isinstance(equation, Fluid) and is_checked:
            _require_representable(equation, u0.detach())

        def step(axes: range, u: Tensor, time_left: Tensor) -> tuple[Tensor, Tensor]:
            """Take the first of as many equal steps as the time that is left needs."""
            rate = _courant_rate(equation, u.detach(), grid)
            steps = (time_left * rate / self.cfl).ceil().clamp(min=1)
            # A sample that has blown up, or all but, is given up without holding back the rest.
            hopeless = ~(steps < _MOST_STEPS)
            dt = torch.where(hopeless, time_left, time_left / steps)
            new = u.masked_fill(hopeless, math.nan)
            for axis in axes:
                new = self._sweep(equation, new, grid, axis, dt / grid.spacing[axis])
            return new, time_left - dt

        # Alternating the order of the axes makes the splitting second order.
        forward = range(grid.ndim)
        orders = [forward, forward[::-1]] if grid.ndim > 1 else [forward]
        return OwnSteps([partial(step, axes) for axes in orders], problem.dt)

    def _sweep(self, equation: Any, u: Tensor, grid: Grid, axis: int, ratio: Tensor) -> Tensor:
        """Take one step along `axis`, where `ratio` is dt / dx."""
        dim, solver = grid.dims[axis], getattr(riemann, self.flux)
        n, width = grid.points[axis], _GHOST_CELLS[self.reconstruction]

        def flux_between(lower: Tensor, upper: Tensor) -> Tensor:
            return ratio * solver(
                equation, upper.narrow(dim, 0, n + 1), lower.narrow(dim, 1, n + 1), axis
            )

        def change(u: Tensor) -> Tensor:
            padded = grid.pad(u, width, axis, equation.vectors, filled=True)
            flux = flux_between(*self._at_faces(equation, padded, axis, dim, ratio))
            plain = -flux.diff(dim=dim)
            stays_positive = is_positive(equation, u + plain).all(grid.dims, keepdim=True)
            if usually(stays_positive):
                return plain
            # The other samples take the first-order step, which keeps positivity, and then as much
            # of the higher order's correction as keeps it too.
            means = padded.narrow(dim, width - 1, n + 2)
            safe_flux = flux_between(means, means)
            safe = -safe_flux.diff(dim=dim)
            correction = limited_change(equation, grid, u + safe, {axis: flux - safe_flux})
            return plain.where(stays_positive, safe + correction)

        return ssp_rk3(change, u, 1.0) if self.reconstruction == "weno5" else u + change(u)

    def _at_faces(
        self, equation: Any, padded: Tensor, axis: int, dim: int, ratio: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state at the lower and upper face of each cell, and of one ghost cell at each end."""
        if self.reconstruction == "constant":
            return padded, padded
        if self.reconstruction == "weno5":
            lower, upper = _weno_faces(equation, padded, dim)
        else:
            lower, upper = _muscl_faces(equation, padded, dim, _LIMITERS[self.reconstruction])
            # Hancock's predictor takes both faces half a step on.
            imbalance = equation.flux_along(lower, axis) - equation.flux_along(upper, axis)
            drift = ratio / 2 * imbalance
            lower, upper = lower + drift, upper + drift
        # Where a face would lose positivity, its cell falls back to first order.
        positive = is_positive(equation, lower) & is_positive(equation, upper)
        mean = padded.narrow(dim, _GHOST_CELLS[self.reconstruction] - 1, lower.shape[dim])
        return lower.where(positive, mean), upper.where(positive, mean)


def _weno_faces(system: System, padded: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The state at each cell's lower and upper face, by WENO. Two cells at each end are lost."""
    w = system.to_primitive(padded)
    # WENO's ε is absolute, and must not depend on the units.
    size = w.abs().amax(tuple(range(2, w.ndim)), keepdim=True)
    size = size.clamp(min=torch.finfo(w.dtype).tiny)
    line = (w / size).movedim(dim, -1)
    faces = reconstruct(line.flip(-1)).flip(-1), reconstruct(line)
    lower, upper = (system.from_primitive(size * x.movedim(-1, dim)) for x in faces)
    return lower, upper


def _muscl_faces(
    system: System, padded: Tensor, dim: int, limiter: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The state at each cell's two faces, from a limited slope. One cell at each end is lost."""
    w, n = system.to_primitive(padded), padded.shape[dim] - 2
    jumps = w.diff(dim=dim)
    half_slope = limiter(jumps.narrow(dim, 0, n), jumps.narrow(dim, 1, n)) / 2
    w = w.narrow(dim, 1, n)
    return system.from_primitive(w - half_slope), system.from_primitive(w + half_slope)


def finite_volumes(equation: object, reconstruction: Reconstruction = "mc") -> FiniteVolume:
    """Make finite volumes with the best Riemann solver that the equation allows."""
    flux: Literal["rusanov", "hllc"] = "hllc" if isinstance(equation, Fluid) else "rusanov"
    return FiniteVolume(reconstruction=reconstruction, flux=flux)


def _require_representable(fluid: Fluid, u0: Tensor) -> None:
    """Refuse units in which the state or its fluxes would underflow or overflow float32."""
    if u0.dtype != torch.float32:
        return
    u, float32 = u0.cpu().double(), torch.finfo(u0.dtype)
    speed = fastest_wave_speed(fluid, u).flatten(1).amax(1)
    density = u[:, 0].flatten(1).amax(1)
    names = ["density", "momentum", "pressure"]  # each has one more power of the speed
    if len(fluid.scalars) > 1:
        names.append("flux of energy")
    sizes = {name: density * speed**power for power, name in enumerate(names)}
    for name, size in (sizes | {"squared speed": speed**2}).items():
        too_small = (size > 0) & (size < float32.tiny * _HEADROOM)
        too_large = size.isfinite() & (size > float32.max / _HEADROOM)
        beyond = size[too_small | too_large]
        if len(beyond):
            raise InputError(
                f"In these units the {name} is about {beyond[0]:.0e}, which leaves float32 no room "
                "to compute. Set the problem's precision to float64, or choose other units."
            )


def _courant_rate(equation: System, u: Tensor, grid: Grid) -> Tensor:
    """The most cells that a wave crosses in a unit of time, for each sample."""
    rates = []
    for axis, dx in enumerate(grid.spacing):
        slowest, fastest = equation.wave_speeds(grid.pad(u, 1, axis, filled=True), axis)
        rates.append(fastest.maximum(-slowest).amax(grid.dims, keepdim=True) / dx)
    return torch.stack(rates).amax(0)
