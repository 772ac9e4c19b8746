"""A TVD scheme, and the Superbee limiter."""

import torch
from torch import Tensor

from scorestab.equations import ConservationLaw
from scorestab.grid import Grid
from scorestab.integrators.method_of_lines import MethodOfLines, flux_balance, ssp_rk2


class Superbee(MethodOfLines):
    """A TVD scheme: MUSCL with the Superbee limiter, a Lax–Friedrichs flux and SSP-RK2."""

    form = ConservationLaw
    order = 2
    step = staticmethod(ssp_rk2)

    def tendency(self, equation: ConservationLaw, u: Tensor, grid: Grid) -> Tensor:
        ahead = grid.neighbour(u, 1) - u
        half_slope = superbee(grid.neighbour(ahead, -1), ahead) / 2
        left, right = u + half_slope, grid.neighbour(u - half_slope, 1)
        speed = equation.wave_speed(u).abs().amax(dim=(1, 2), keepdim=True)
        face_flux = (equation.flux(left) + equation.flux(right) - speed * (right - left)) / 2
        return flux_balance(face_flux, grid) + equation.source(u, grid)


def superbee(behind: Tensor, ahead: Tensor) -> Tensor:
    """Roe's Superbee slope, from the jumps behind and ahead of each cell."""
    a, b = behind.abs(), ahead.abs()
    size = torch.minimum(2 * torch.minimum(a, b), torch.maximum(a, b))
    return (behind.sign() + ahead.sign()) / 2 * size
