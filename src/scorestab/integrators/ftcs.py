"""The forward-time, centred-space scheme."""

from torch import Tensor

from scorestab.equations import ConservationLaw
from scorestab.grid import Grid
from scorestab.integrators.base import Compilable
from scorestab.integrators.method_of_lines import MethodOfLines, euler


class FTCS(MethodOfLines, Compilable):
    """Forward Euler in time, central differences of the flux in space."""

    form = ConservationLaw
    order = 1
    step = staticmethod(euler)

    def tendency(self, equation: ConservationLaw, u: Tensor, grid: Grid) -> Tensor:
        return equation.source(u, grid) - grid.central_difference(equation.flux(u))
