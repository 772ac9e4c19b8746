"""The first-order upwind scheme."""

import torch
from torch import Tensor

from scorestab.equations import ConservationLaw
from scorestab.grid import Grid
from scorestab.integrators.method_of_lines import MethodOfLines, euler, flux_balance


class Upwind(MethodOfLines):
    """First-order upwinding with forward Euler: each face takes the flux from where the wind is."""

    form = ConservationLaw
    order = 1
    step = staticmethod(euler)

    def tendency(self, equation: ConservationLaw, u: Tensor, grid: Grid) -> Tensor:
        flux = equation.flux(u)
        wind = equation.wave_speed((u + grid.neighbour(u, 1)).detach() / 2)
        face_flux = torch.where(wind >= 0, flux, grid.neighbour(flux, 1))
        return flux_balance(face_flux, grid) + equation.source(u, grid)
