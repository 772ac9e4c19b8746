"""The problem: an equation on a grid or a mesh, at a time step."""

from dataclasses import dataclass, field, replace
from typing import Literal, cast

import torch
from torch import Tensor

from scorestab._util.plain_numbers import plain
from scorestab.equations import Equation, Unknown
from scorestab.equations.fixed import Fixed, has_obstacles
from scorestab.equations.time import check_time
from scorestab.errors import InputError, NotApplicableError, require_positive
from scorestab.grid import Domain, Grid
from scorestab.problem.misfits import in_words, misfit_hint
from scorestab.problem.ranges import Values, remade

# A fixed field is passed as an argument and stored as a variable, beside others of these names.
_RESERVED_NAMES = (
    *("u", "t", "x", "y", "z", "dt", "dx", "dy", "dz"),
    *("grid", "history", "sample", "channel"),
)
_NOT_STORED = {"stored": False}


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An equation on a grid or a mesh, at the time step that the user wants.

    Args:
        equation: The PDE. Leave it out when there is only data and a solver.
        grid: The solver's `Grid` or `Mesh`.
        dt: The solver's time step.
        precision: The solver's floating-point type. Reference solutions use float64.

    Raises:
        InputError: `dt` is not positive, or the equation does not fit the grid or its boundary.
    """

    equation: Equation = field(default_factory=Unknown)
    grid: Domain
    dt: float
    precision: Literal["float32", "float64"] = "float32"
    # `bind(problem, u0)` takes no setting, so the problem carries what a component needs of one.
    # `with_values` and `Setting.attach` fill these in. Released pickles hold them by these names.
    _arguments: Values = field(default_factory=dict, compare=False, metadata=_NOT_STORED)
    _fixed: Fixed = field(default_factory=dict, compare=False, metadata=_NOT_STORED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", plain(self.dt))
        require_positive(dt=self.dt)
        if not isinstance(self.grid, Domain):
            kind = f"{type(self.grid).__module__}.{type(self.grid).__name__}"
            raise InputError(
                f"`grid` takes a scorestab.Grid, or a scorestab.Mesh(points, cells), not a {kind}."
            )
        object.__setattr__(self, "equation", self.equation.in_dimensions(self.grid.ndim))
        check_time(self.equation)
        _check_equation(self.equation, self.grid)
        if isinstance(self.grid, Grid):
            _check_boundary(self.grid, self.equation.channels)
        else:
            _check_fields_on_mesh(self.equation)

    @property
    def dtype(self) -> torch.dtype:
        """The type of a state: `precision`, or its complex counterpart for a complex field."""
        real = getattr(torch, self.precision)
        return real.to_complex() if self.equation.complex else real

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample, [channel, *space]."""
        return (self.equation.channels, *self.grid.shape)

    @property
    def fixed(self) -> Fixed:
        """The fields that do not evolve, by name, each [sample, 1, *space].

        The problem that a component's `bind` gets has them, for the samples of its `u0`.
        """
        return self._fixed

    @property
    def values(self) -> Values:
        """The present value of each coefficient or solver's argument that has a range."""
        return self._arguments

    def step_at(self, time: float) -> int:
        """Convert a time to a number of steps.

        Args:
            time: Counted from the start of a run.

        Returns:
            The number of steps of `dt` that ends nearest to it.
        """
        return round(plain(time) / self.dt)

    def as_batch(self, u: Tensor) -> Tensor:
        """Give one state, or a batch of them, all its axes.

        Args:
            u: It may lack the axis of samples and, if there is one channel, that of channels.

        Returns:
            The same values as [sample, channel, *space].

        Raises:
            InputError: The shape does not fit, or `u` is complex and the field is real.
        """
        if u.is_complex() and not self.equation.complex:
            raise InputError("The state is complex, but the problem's field is real.")
        shapes = [self.shape, self.grid.shape] if self.equation.channels == 1 else [self.shape]
        if u.numel() and any(u.shape == shape or u.shape[1:] == shape for shape in shapes):
            return u.reshape(-1, *self.shape)
        hint = "" if isinstance(self.grid, Grid) else misfit_hint(u.shape, self.grid)
        raise InputError(
            f"A state of shape {list(u.shape)} does not fit: the problem has "
            f"{self.equation.channels} channel(s) on {in_words(self.grid)}, "
            f"in the order [sample, channel, *space].{hint}"
        )


def with_values(problem: Problem, values: Values) -> Problem:
    """Return the problem at other values of dt, of coefficients, or of the solver's arguments."""
    if not values:
        return problem
    arguments = {name: value for name, value in values.items() if name != "dt"}
    return replace(
        problem,
        equation=remade(problem.equation, arguments),
        dt=values.get("dt", problem.dt),
        _arguments={**problem.values, **arguments},
    )


def value_of(problem: Problem, name: str) -> float:
    """The problem's value of dt, of a coefficient, or of an argument that `with_values` set."""
    if name == "dt":
        return problem.dt
    return cast(float, getattr(problem.equation, name, problem.values.get(name)))


def _check_equation(equation: Equation, grid: Domain) -> None:
    """Refuse an equation that does not fit the grid's axes, or that misnames a fixed field."""
    if equation.ndim not in (None, grid.ndim):
        raise InputError(
            f"{type(equation).__name__} is {equation.ndim}-dimensional, but the "
            f"problem is {grid.ndim}-dimensional, on {in_words(grid)}."
        )
    for name in equation.fixed:
        if not name.isidentifier() or name in _RESERVED_NAMES:
            raise InputError(f"A fixed field needs a name that an argument can have, not '{name}'.")
    if any(len(vector) < grid.ndim for vector in equation.vectors):
        raise InputError(f"Each of the equation's vectors needs {grid.ndim} channels.")


def _check_fields_on_mesh(equation: Equation) -> None:
    """Refuse the fixed fields that only a grid can have."""
    if has_obstacles(equation):
        raise NotApplicableError(
            "The fixed field 'fluid' marks obstacles on a uniform grid. On a mesh, leave out the "
            "cells that they fill."
        )
    if "mesh" in equation.fixed:
        raise InputError("A fixed field cannot be called 'mesh', under which a step gets the mesh.")


def _check_boundary(grid: Grid, channels: int) -> None:
    """Refuse boundary values that are neither one for all channels nor one for each."""
    for lower, upper in grid.sides:
        for numbers in (lower.amount, lower.transfer, upper.amount, upper.transfer):
            if len(numbers) not in (0, 1, channels):
                raise InputError(
                    f"The boundary has the values {list(numbers)}, but the field "
                    f"has {channels} channel(s). Give one, or one for each."
                )
