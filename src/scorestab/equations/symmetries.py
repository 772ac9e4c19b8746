"""The images of a solution that are solutions too."""

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.grid import Domain, Grid
from scorestab.grid.boundaries import AXES

ISOTROPIC = ("shift_x", "shift_y", "shift_z", "mirror_x", "mirror_y", "mirror_z", "swap_xy")
"""The symmetries of an equation that prefers no place and no direction."""


def mirror_axes(equation: Equation, grid: Domain) -> list[int]:
    """The axes along which a solution's mirror image is again a solution on `grid`."""
    if not isinstance(grid, Grid):  # the image lies on another mesh
        return []
    return [
        axis
        for axis, (lower, upper) in enumerate(grid.sides)
        if f"mirror_{AXES[axis]}" in equation.symmetries
        and lower == upper
        and not (lower.amount and equation.vectors)  # a vector's boundary value would not reverse
    ]


def mirrored(equation: Equation, u: Tensor, axis: int) -> Tensor:
    """The mirror image of [sample, channel, *space], with each vector's component reversed."""
    image = u.flip(2 + axis)
    image[:, [vector[axis] for vector in equation.vectors]] *= -1
    return image


def swaps_axes(equation: Equation, grid: Domain) -> bool:
    """Whether a solution with x and y exchanged is again a solution on `grid`."""
    if "swap_xy" not in equation.symmetries or grid.ndim < 2 or not isinstance(grid, Grid):
        return False
    axes_are_alike = all(x == y for x, y, *_ in (grid.points, grid.length, grid.sides))
    has_boundary_values = any(side.amount for side in grid.sides[0])
    return axes_are_alike and not (equation.vectors and has_boundary_values)


def swapped(equation: Equation, u: Tensor) -> Tensor:
    """Exchange x and y in the states [sample, channel, *space], and in each vector too."""
    order = list(range(u.shape[1]))
    for x, y, *_ in equation.vectors:
        order[x], order[y] = y, x
    return u[:, order].transpose(2, 3)
