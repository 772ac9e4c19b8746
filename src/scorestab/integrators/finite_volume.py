"""Godunov's method and its higher orders, for systems of conservation laws."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from scorestab.codegen.branching import usually
from scorestab.equations import Equation, Fluid, System
from scorestab.equations.positivity import is_positive, limited_change
from scorestab.errors import InputError, NotApplicableError
from scorestab.grid import Grid
from scorestab.grid.resampling import monotonised_central
from scorestab.integrators import riemann
from scorestab.integrators.base import Compilable, Integrator, OwnSteps
from scorestab.integrators.method_of_lines import ssp_rk3
from scorestab.integrators.superbee import superbee
from scorestab.integrators.weno5 import reconstruct
from scorestab.problem import Problem, Update

Reconstruction = Literal["constant", "mc", "superbee", "weno5"]
_LIMITERS = {"mc": monotonised_central, "superbee": superbee}
_MOST_STEPS = 10**6
# The factor by which a start must stay clear of the smallest and the largest number. It leaves
# room for a shock's compression, a rarefaction, and the sums within a step.
_HEADROOM = 50


@dataclass(kw_only=True)
class FiniteVolume(Integrator, Compilable):
    """Finite volumes, one axis at a time. Each sample takes its own stable steps within dt.

    Args:
        reconstruction: `constant` is first order. `mc` and `superbee` are MUSCL–Hancock with that
            limiter. `weno5` takes SSP-RK3 steps.
        flux: The Riemann solver. `hllc` is for fluids.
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
        grid = problem.grid
        if grid.centring == "node" and not all(grid.periodic):
            raise NotApplicableError("Finite volumes need a grid of cells: set centring: cell.")
        if isinstance(equation, Fluid) and not u0.is_meta:
            _require_representable(equation, u0.detach())

        def step(axes: range, u: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
            steps = (
                (left * _courant_rate(equation, u.detach(), grid) / self.cfl).ceil().clamp(min=1)
            )
            # A sample that has blown up, or all but, is given up without holding back the rest.
            hopeless = ~(steps < _MOST_STEPS)
            dt = torch.where(hopeless, left, left / steps)
            new = u.masked_fill(hopeless, math.nan)
            for axis in axes:
                new = self._sweep(equation, new, grid, axis, dt / grid.spacing[axis])
            return new, left - dt

        orders = dict.fromkeys([range(grid.ndim), range(grid.ndim)[::-1]])
        return OwnSteps([partial(step, axes) for axes in orders], problem.dt)

    def _sweep(self, equation: Any, u: Tensor, grid: Grid, axis: int, ratio: Tensor) -> Tensor:
        """One step along `axis`, where `ratio` is dt / dx."""
        dim, solver = grid.dims[axis], getattr(riemann, self.flux)
        n, width = grid.points[axis], {"constant": 1, "weno5": 3}.get(self.reconstruction, 2)

        def flux_between(lower: Tensor, upper: Tensor) -> Tensor:
            return ratio * solver(
                equation, upper.narrow(dim, 0, n + 1), lower.narrow(dim, 1, n + 1), axis
            )

        def change(u: Tensor) -> Tensor:
            padded = grid.pad(u, width, axis, equation.vectors, filled=True)
            flux = flux_between(*self._at_faces(equation, padded, axis, dim, ratio))
            plain = -flux.diff(dim=dim)
            sound = is_positive(equation, u + plain).all(grid.dims, keepdim=True)
            if usually(sound):
                return plain
            # First order keeps positivity, so those samples take as much of the rest as does too.
            means = padded.narrow(dim, width - 1, n + 2)
            safe_flux = flux_between(means, means)
            safe = -safe_flux.diff(dim=dim)
            return plain.where(
                sound, safe + limited_change(equation, grid, u + safe, {axis: flux - safe_flux})
            )

        return ssp_rk3(change, u, 1.0) if self.reconstruction == "weno5" else u + change(u)

    def _at_faces(
        self, equation: Any, padded: Tensor, axis: int, dim: int, ratio: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state at the lower and upper face of each cell, and of one ghost cell at each end."""
        if self.reconstruction == "constant":
            return padded, padded
        w = equation.to_primitive(padded)
        if self.reconstruction == "weno5":
            n = padded.shape[dim] - 4
            # WENO's ε is absolute, and must not depend on the units.
            size = w.abs().amax(tuple(range(2, w.ndim)), keepdim=True)
            size = size.clamp(min=torch.finfo(w.dtype).tiny)
            line = (w / size).movedim(dim, -1)
            ends = reconstruct(line.flip(-1)).flip(-1), reconstruct(line)
            lower, upper = (equation.from_primitive(size * x.movedim(-1, dim)) for x in ends)
        else:
            n, jumps = padded.shape[dim] - 2, w.diff(dim=dim)
            half = (
                _LIMITERS[self.reconstruction](jumps.narrow(dim, 0, n), jumps.narrow(dim, 1, n)) / 2
            )
            w = w.narrow(dim, 1, n)
            lower, upper = equation.from_primitive(w - half), equation.from_primitive(w + half)
            drift = (
                ratio / 2 * (equation.flux_along(lower, axis) - equation.flux_along(upper, axis))
            )
            lower, upper = lower + drift, upper + drift
        # Where a face would lose positivity, its cell falls back to first order.
        sound = is_positive(equation, lower) & is_positive(equation, upper)
        mean = padded.narrow(dim, (padded.shape[dim] - n) // 2, n)
        return lower.where(sound, mean), upper.where(sound, mean)


def finite_volumes(equation: object, reconstruction: Reconstruction = "mc") -> FiniteVolume:
    """With the best Riemann solver that the equation allows."""
    flux: Literal["rusanov", "hllc"] = "hllc" if isinstance(equation, Fluid) else "rusanov"
    return FiniteVolume(reconstruction=reconstruction, flux=flux)


def _require_representable(fluid: Fluid, u0: Tensor) -> None:
    """Refuse units in which the state or its fluxes would underflow or overflow float32."""
    if u0.dtype != torch.float32:
        return
    u, float32 = u0.cpu().double(), torch.finfo(u0.dtype)
    speed = (fluid.velocity(u).abs() + fluid.sound_speed(u)).flatten(1).amax(1)
    density = u[:, 0].flatten(1).amax(1)
    # The last is the flux of the last channel: of the energy if there is one, or else of momentum.
    names = ["density", "momentum", "pressure", "flux of energy"][: len(fluid.scalars) + 2]
    sizes = {name: density * speed**power for power, name in enumerate(names)}
    for name, size in (sizes | {"squared speed": speed**2}).items():
        too_small = (size > 0) & (size < float32.tiny * _HEADROOM)
        too_large = size.isfinite() & (size > float32.max / _HEADROOM)
        if len(beyond := size[too_small | too_large]):
            raise InputError(
                f"In these units the {name} is about {beyond[0]:.0e}, which leaves float32 no room "
                "to compute. Set the problem's precision to float64, or choose other units."
            )


def _courant_rate(equation: System | Fluid, u: Tensor, grid: Grid) -> Tensor:
    """The most cells that a wave crosses in a unit of time, for each sample."""
    rates = []
    for axis, dx in enumerate(grid.spacing):
        slowest, fastest = equation.wave_speeds(grid.pad(u, 1, axis, filled=True), axis)
        rates.append(fastest.maximum(-slowest).amax(grid.dims, keepdim=True) / dx)
    return torch.stack(rates).amax(0)
