"""The images of a solution that are solutions too."""

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.grid import Grid
from scorestab.grid.boundaries import AXES

ISOTROPIC = (*(f"{how}_{x}" for how in ("shift", "mirror") for x in AXES), "swap_xy")
"""The symmetries of an equation that prefers no place and no direction."""


def mirror_axes(equation: Equation, grid: Grid) -> list[int]:
    """The axes along which a solution's mirror image is again a solution on `grid`."""
    return [
        axis
        for axis, (lower, upper) in enumerate(grid.sides)
        if f"mirror_{AXES[axis]}" in equation.symmetries
        and lower == upper
        and not (lower.amount and equation.vectors)
    ]


def mirrored(equation: Equation, u: Tensor, axis: int) -> Tensor:
    """The mirror image of [sample, channel, *space], with each vector's component reversed."""
    image = u.flip(2 + axis)
    image[:, [vector[axis] for vector in equation.vectors]] *= -1
    return image


def swaps_axes(equation: Equation, grid: Grid) -> bool:
    """Whether a solution with x and y exchanged is again a solution on `grid`."""
    if "swap_xy" not in equation.symmetries or grid.ndim < 2:
        return False
    alike = all(each[0] == each[1] for each in (grid.points, grid.length, grid.sides))
    return alike and not (equation.vectors and any(side.amount for side in grid.sides[0]))


def swapped(equation: Equation, u: Tensor) -> Tensor:
    """[sample, channel, *space] with x and y exchanged, in each vector too."""
    order = list(range(u.shape[1]))
    for x, y, *_ in equation.vectors:
        order[x], order[y] = y, x
    return u[:, order].transpose(2, 3)
