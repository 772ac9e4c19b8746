"""Runge–Kutta steps on an equation's own finite differences."""

from torch import Tensor

from scorestab.equations import FiniteDifference
from scorestab.grid import Grid
from scorestab.integrators.base import Compilable
from scorestab.integrators.method_of_lines import MethodOfLines, euler, midpoint


class ForwardEuler(MethodOfLines, Compilable):
    """Forward Euler on the equation's own finite differences."""

    form = FiniteDifference
    order = 1
    step = staticmethod(euler)

    def tendency(self, equation: FiniteDifference, u: Tensor, grid: Grid) -> Tensor:
        return equation.tendency(u, grid)


class Midpoint(ForwardEuler):
    """The explicit midpoint rule on the equation's own finite differences."""

    order = 2
    step = staticmethod(midpoint)
