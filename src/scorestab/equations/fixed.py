"""Fixed fields, which do not evolve, and the one among them that marks obstacles.

A method of a form gets a fixed field by naming it as an argument.
"""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.time import OF_FORMS
from scorestab.grid import Domain, Grid, require_grid

MASK = "fluid"
"""The name of the fixed field that is 1 in the fluid and 0 in obstacles."""

Fixed = Mapping[str, Tensor]
"""Fixed fields by name, each [sample, 1, *space]."""


def has_obstacles(equation: Equation) -> bool:
    """Whether one of the equation's fixed fields is the mask."""
    return MASK in equation.fixed


def fluid_mask(fixed: Fixed) -> Tensor | None:
    """The mask among these fields, or None if there are no obstacles."""
    return fixed.get(MASK)


def zero_in_obstacles(values: Tensor, fixed: Fixed) -> Tensor:
    """Multiply finite `values` by the mask, if there is one."""
    fluid = fluid_mask(fixed)
    return values if fluid is None else values * fluid


def fillers(equation: Equation) -> list[float]:
    """The harmless value that each channel holds inside an obstacle while a scheme runs.

    It is 0, unless the equation has positive channels, which its formulas may divide by. Then it
    is 1 in every channel but those of vectors: a fluid at rest.
    """
    if not equation.positive:
        return [0.0] * equation.channels
    of_vectors = {channel for vector in equation.vectors for channel in vector}
    return [0.0 if channel in of_vectors else 1.0 for channel in range(equation.channels)]


def with_fields(equation: Equation, fixed: Fixed) -> Equation:
    """Return a copy of the equation whose methods get the fixed fields that they name."""
    if not fixed:
        return equation
    bound = copy(equation)
    for method_name in OF_FORMS:
        method = getattr(equation, method_name, None)
        if callable(method):
            parameters = inspect.signature(method).parameters
            named = {name: x for name, x in fixed.items() if name in parameters}
            vars(bound)[method_name] = partial(method, **named)
    return bound


def resample_fields(
    fixed: Fixed, grid: Domain, onto: Domain | tuple[int, ...]
) -> dict[str, Tensor]:
    """Move fixed fields to another domain, or a grid's other points. The mask keeps to 0 and 1."""
    if not isinstance(onto, Domain):
        onto = require_grid(grid, "Resampling to a number of points").with_points(onto)
    if not fixed or onto == grid:
        return dict(fixed)
    # A grid's own boundary conditions are those of the state.
    source: Domain = grid.with_boundary("wall") if isinstance(grid, Grid) else grid

    def resample(name: str, x: Tensor) -> Tensor:
        if name == MASK:
            return (source.resample(x, onto, flat=True) > 0.5).to(x.dtype)
        return source.resample(x, onto)

    return {name: resample(name, x) for name, x in fixed.items()}


def pad_fixed(field: Tensor, grid: Grid, widths: int | Sequence[int]) -> Tensor:
    """Give a fixed field ghost cells: mirror images at a boundary, whatever the state's condition.

    Args:
        field: [sample, 1, *space].
        grid: The field's grid. Its periodic axes wrap round.
        widths: The ghost cells at each end, for all axes or for each.
    """
    mirrored = grid.with_boundary("wall")
    for axis, width in enumerate(widths if isinstance(widths, Sequence) else [widths] * grid.ndim):
        if width:
            field = mirrored.pad(field, width, axis)
    return field


def on_faces(field: Tensor, grid: Grid, axis: int) -> tuple[Tensor, Tensor]:
    """A fixed field's values behind and ahead of each cell face along that axis."""
    padded = pad_fixed(field, grid, [int(other == axis) for other in range(grid.ndim)])
    dim, faces = grid.dims[axis], grid.points[axis] + 1
    return padded.narrow(dim, 0, faces), padded.narrow(dim, 1, faces)
