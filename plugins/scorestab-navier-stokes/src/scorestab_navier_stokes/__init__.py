"""Two-dimensional Kolmogorov flow, in vorticity form."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from scorestab import Fourier, Grid
from scorestab.equations import Equation


@dataclass(frozen=True, kw_only=True)
class KolmogorovFlow(Equation):
    """Forced 2D Navier–Stokes, ω_t + u·∇ω = viscosity ∇²ω - drag ω - forcing n cos(n y).

    The force on the fluid is forcing sin(n y) along x. With the defaults, on a square of side 2π,
    the flow is turbulent.

    Args:
        viscosity: The kinematic viscosity.
        drag: A linear friction, which stops energy from piling up in the largest scales.
        forcing: The force's amplitude.
        wavenumber: The force's wavenumber n.
    """

    viscosity: float = 1e-3
    drag: float = 0.1
    forcing: float = 1.0
    wavenumber: int = 4

    ndim = 2
    symmetries = ("shift_x",)
    observable_name = "vorticity"

    def symbol(self, fourier: Fourier) -> Tensor:
        return -self.viscosity * fourier.k_squared - self.drag * (fourier.k_squared > 0)

    def nonlinear(self, u_hat: Tensor, fourier: Fourier) -> Tensor:
        """The force less u·∇ω, in Basdevant's form, which takes four transforms and not five."""
        operators = _operators(self, fourier)
        u, v = (fourier.inverse(factor * u_hat) for factor in operators.resolved_velocity)
        result = operators.force_hat.addcmul(operators.shear, fourier.forward(u * v))
        return result.addcmul_(operators.strain, fourier.forward((v * v).addcmul_(u, u, value=-1)))

    def tendency(self, u: Tensor, grid: Grid) -> Tensor:
        """The time derivative, by central differences in flux form."""
        velocities = self.derived_fields(u, grid).split(1, dim=1)
        diffusion = [self.viscosity / dx**2 for dx in grid.spacing]
        rate = _operators(self, grid.fourier(u)).force.sub(u, alpha=self.drag + 2 * sum(diffusion))
        for axis, (velocity, dx) in enumerate(zip(velocities, grid.spacing, strict=True)):
            # What each point passes ahead and behind, by convection and diffusion together.
            spread = diffusion[axis] * u
            rate += grid.neighbour(spread.addcmul(velocity, u, value=0.5 / dx), -1, axis)
            rate += grid.neighbour(spread.addcmul_(velocity, u, value=-0.5 / dx), 1, axis)
        return rate

    def derived_fields(self, u: Tensor, grid: Grid) -> Tensor:
        """The velocity, which carries the vorticity and which no local network can work out."""
        fourier = grid.fourier(u)
        return fourier.inverse(_operators(self, fourier).velocity * fourier.forward(u))

    def invariants(self, u: Tensor, grid: Grid) -> dict[str, Tensor]:
        """The `mean_vorticity`."""
        return {"mean_vorticity": u.flatten(1).mean(1)}


class _Operators(NamedTuple):
    """The constant factors and fields of one flow on one grid.

    Attributes:
        velocity: Turns the spectrum of the vorticity into those of u and v.
        resolved_velocity: Does the same for the modes that the two-thirds rule keeps.
        shear: Multiplies the spectrum of u v in Basdevant's form.
        strain: Multiplies that of v² - u².
        force: The force's curl, on the grid.
        force_hat: Its spectrum.
    """

    velocity: Tensor
    resolved_velocity: Tensor
    shear: Tensor
    strain: Tensor
    force: Tensor
    force_hat: Tensor


@lru_cache(maxsize=16)
def _operators(flow: KolmogorovFlow, fourier: Fourier) -> _Operators:
    (kx, ky), (d_dx, d_dy), grid = fourier.k, fourier.ik, fourier.grid
    stream = torch.where(fourier.k_squared > 0, 1 / fourier.k_squared, 0)
    velocity = torch.stack([d_dy * stream, -d_dx * stream])
    x_limit, y_limit = (2 / 3 * torch.pi / spacing for spacing in grid.spacing)
    unaliased = ((kx.abs() < x_limit) & (ky.abs() < y_limit)).to(velocity.dtype)
    _, y = grid.coordinates(kx)
    force = (-flow.forcing * flow.wavenumber * (flow.wavenumber * y).cos()).expand(grid.points)
    return _Operators(
        velocity=velocity,
        resolved_velocity=unaliased * velocity,
        shear=unaliased * (kx * kx - ky * ky),
        strain=unaliased * kx * ky,
        force=force,
        force_hat=fourier.forward(force),
    )
