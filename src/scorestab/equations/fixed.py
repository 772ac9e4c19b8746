"""Fields that do not evolve. A method of a form gets one by naming it as an argument."""

import inspect
from collections.abc import Mapping
from copy import copy
from functools import partial

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.equations.time import OF_FORMS
from scorestab.grid import Grid

MASK = "fluid"
Fixed = Mapping[str, Tensor]
"""[sample, 1, *space] by name."""


def has_obstacles(equation: Equation) -> bool:
    return MASK in equation.fixed


def with_fields(equation: Equation, fixed: Fixed) -> Equation:
    """A copy whose methods have those arguments filled in."""
    if not fixed:
        return equation
    other = copy(equation)
    for name in OF_FORMS:
        if callable(method := getattr(equation, name, None)):
            wanted = inspect.signature(method).parameters
            vars(other)[name] = partial(method, **{n: x for n, x in fixed.items() if n in wanted})
    return other


def resampled(fixed: Fixed, grid: Grid, points: tuple[int, ...]) -> dict[str, Tensor]:
    """On another number of points. A mask stays one."""
    if points == grid.points:
        return dict(fixed)
    found = {n: grid._mirrored.resample(x, points, flat=n == MASK) for n, x in fixed.items()}
    return {n: (x > 0.5).to(x.dtype) if n == MASK else x for n, x in found.items()}


def fillers(equation: Equation) -> list[float]:
    """What each channel holds inside an obstacle, in place of whatever its owner keeps there."""
    moving = [channel for vector in equation.vectors for channel in vector]
    return [float(bool(equation.positive) and c not in moving) for c in range(equation.channels)]


def on_faces(field: Tensor, grid: Grid, axis: int) -> tuple[Tensor, Tensor]:
    """A field's values behind and ahead of each face along that axis."""
    padded, dim, n = grid._mirrored.pad(field, 1, axis), grid.dims[axis], grid.points[axis]
    return padded.narrow(dim, 0, n + 1), padded.narrow(dim, 1, n + 1)
