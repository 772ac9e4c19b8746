"""What is being solved, and what the time loop carries."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from scorestab._util.plain_numbers import plain
from scorestab.equations import Equation, Unknown
from scorestab.equations.fixed import Fixed
from scorestab.equations.time import check_time
from scorestab.errors import InputError, require_positive
from scorestab.grid import Grid
from scorestab.problem.ranges import Values, remade

_TAKEN = ("u", "t", "x", "y", "z", "dt", "dx", "dy", "dz", "grid", "history", "sample", "channel")
_NOT_STORED = {"stored": False}


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An equation on a grid, at the time step that the user wants.

    Args:
        equation: The PDE. Leave it out when there is only data and a solver.
        grid: The solver's grid.
        dt: The solver's time step.
        precision: The solver's floating-point type. Reference solutions use float64.
    """

    equation: Equation = field(default_factory=Unknown)
    grid: Grid
    dt: float
    precision: Literal["float32", "float64"] = "float32"
    # What `_at` and `with_fixed` add. These are no settings, and are never stored.
    _arguments: Values = field(default_factory=dict, compare=False, metadata=_NOT_STORED)
    _fixed: Fixed = field(default_factory=dict, compare=False, metadata=_NOT_STORED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", plain(self.dt))
        require_positive(dt=self.dt)
        object.__setattr__(self, "equation", self.equation.in_dimensions(self.grid.ndim))
        check_time(self.equation)
        if self.equation.ndim not in (None, self.grid.ndim):
            raise InputError(
                f"{type(self.equation).__name__} is {self.equation.ndim}-dimensional, but the "
                f"grid has the points {list(self.grid.points)}."
            )
        for name in self.equation.fixed:
            if not name.isidentifier() or name in _TAKEN:
                raise InputError(
                    f"A fixed field needs a name that an argument can have, not '{name}'."
                )
        if any(len(vector) < self.grid.ndim for vector in self.equation.vectors):
            raise InputError(f"Each of the equation's vectors needs {self.grid.ndim} channels.")
        for side in (side for pair in self.grid.sides for side in pair):
            for numbers in (side.amount, side.transfer):
                if len(numbers) not in (0, 1, self.equation.channels):
                    raise InputError(
                        f"The boundary has the values {list(numbers)}, but the field "
                        f"has {self.equation.channels} channel(s). Give one, or one for each."
                    )

    @property
    def dtype(self) -> torch.dtype:
        real = getattr(torch, self.precision)
        return real.to_complex() if self.equation.complex else real

    @property
    def shape(self) -> tuple[int, ...]:
        """[channel, *space]: the shape of one sample."""
        return (self.equation.channels, *self.grid.points)

    def step_at(self, time: float) -> int:
        return round(plain(time) / self.dt)

    def _at(self, values: Values) -> "Problem":
        """With other values of dt, of the equation's coefficients, or of the solver's arguments."""
        if not values:
            return self
        others = {name: value for name, value in values.items() if name != "dt"}
        return replace(
            self,
            equation=remade(self.equation, others),
            dt=values.get("dt", self.dt),
            _arguments={**self._arguments, **others},
        )

    def _value(self, name: str) -> float:
        return self.dt if name == "dt" else getattr(self.equation, name, self._arguments.get(name))  # type: ignore[return-value]

    def as_batch(self, u: Tensor) -> Tensor:
        """View `u` as [sample, channel, *space]. The first two axes may be missing."""
        if u.is_complex() and not self.equation.complex:
            raise InputError("The state is complex, but the problem's field is real.")
        forms = [self.shape, self.grid.points] if self.equation.channels == 1 else [self.shape]
        if u.numel() and any(u.shape == form or u.shape[1:] == form for form in forms):
            return u.reshape(-1, *self.shape)
        raise InputError(
            f"A state of shape {list(u.shape)} does not fit: the problem has "
            f"{self.equation.channels} channel(s) on a grid of {list(self.grid.points)} points, "
            "in the order [sample, channel, *space]."
        )


class State(NamedTuple):
    """What the time loop carries. Each tensor is [sample, channel, *space].

    Attributes:
        u: The field.
        previous: The field just after the last learned correction; at first, the initial one.
        history: A multi-level integrator's earlier levels, newest first. Empty asks for a start.
    """

    u: Tensor
    previous: Tensor
    history: tuple[Tensor, ...] = ()


Update = Callable[[State], State]
"""A step or a stabilizer. A step that also takes `t` is told the time at its start."""


def on_field(function: Callable[[Tensor], Tensor]) -> Update:
    """Turn a map of the field into a map of the state."""
    return lambda state: State(function(state.u), state.previous, state.history)


@dataclass
class NeedsTime:
    """A stabilizer's update that is also told the time, in a run with steps of `dt`."""

    update: Callable[[State, float], State]
    dt: float

    def __call__(self, state: State, t: float = 0.0) -> State:
        return self.update(state, t)


def applied(updates: list[tuple[int, Update]], state: State, step: int, start: float = 0) -> State:
    """The state after those of (every, update) that are due at that step of a run from `start`."""
    for every, update in updates:
        if step % every:
            continue
        if isinstance(update, NeedsTime):
            state = update(state, start + step * update.dt)
        else:
            state = update(state)
    return state
