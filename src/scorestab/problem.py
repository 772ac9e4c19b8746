"""What is being solved, and what the time loop carries."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from scorestab.arrays import to_tensor
from scorestab.equations import Equation, Unknown
from scorestab.equations.fixed import MASK, Fixed, outside_obstacles, with_fields
from scorestab.equations.time import check_time
from scorestab.errors import InputError, require_positive, suggest
from scorestab.grid import Grid
from scorestab.ranges import Values, remade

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
    # What `at` and `with_fixed` add. These are no settings, and are never stored.
    _arguments: Values = field(default_factory=dict, compare=False, metadata=_NOT_STORED)
    _fixed: Fixed = field(default_factory=dict, compare=False, metadata=_NOT_STORED)

    def __post_init__(self) -> None:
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
        return round(time / self.dt)

    def at(self, values: Values) -> "Problem":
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

    def value(self, name: str) -> float:
        return self.dt if name == "dt" else getattr(self.equation, name, self._arguments.get(name))  # type: ignore[return-value]

    def with_fixed(self, fixed: Fixed) -> "Problem":
        """For samples with these fields, which the equation's methods then get."""
        if not fixed:
            return self
        return replace(self, equation=with_fields(self.equation, fixed), _fixed=fixed)

    def with_plain_fields(self, like: Tensor) -> "Problem":
        """With ones for any fixed fields, to try something out."""
        ones = torch.ones_like(like[:, :1].real)
        return self.with_fixed(dict.fromkeys(self.equation.fixed, ones))

    def packed(self, u: Tensor) -> Tensor:
        """The fixed fields as further channels, for code that takes one tensor a sample."""
        fields = [self._fixed[name].to(u.dtype) for name in self.equation.fixed]
        return torch.cat([u, *fields], 1) if fields else u

    def unpacked(self, packed: Tensor) -> tuple["Problem", Tensor]:
        if not (names := self.equation.fixed):
            return self, packed
        u, *fields = packed.split([self.equation.channels, *[1] * len(names)], 1)
        return self.with_fixed({n: x.real for n, x in zip(names, fields, strict=True)}), u

    def cleaned(self, u: Tensor, inside: Tensor | None = None) -> Tensor:
        """With `inside`, or else harmless values, in any obstacles."""
        return outside_obstacles(self.equation, u, self._fixed, inside)

    def as_fixed(self, given: Mapping[str, Any] | None, like: Tensor) -> dict[str, Tensor]:
        """The user's fields, each [*space] or one for each sample, for the states `like`."""
        given, names, found = given or {}, self.equation.fixed, {}
        for name in given.keys() - set(names):
            hint = suggest(name, names) if names else "It has none."
            raise InputError(f"The problem has no fixed field '{name}'. {hint}")
        if missing := [name for name in names if name not in given]:
            raise InputError(
                f"The problem needs the fixed field '{missing[0]}'. Give it in `fixed`, or to "
                f"`simulate` as --fixed {missing[0]}=FILE."
            )
        for name in names:
            x, ndim = to_tensor(given[name]).to(like.device), self.grid.ndim
            count = math.prod(x.shape[:-ndim])
            if x.shape[-ndim:] != self.grid.points or count not in (1, len(like)) or x.is_complex():
                raise InputError(
                    f"The fixed field '{name}' must be real, on {list(self.grid.points)} points, "
                    f"for all samples or for each of {len(like)}, but has the shape {[*x.shape]}."
                )
            x = x.reshape(count, 1, *self.grid.points).to(like.dtype.to_real())
            found[name] = x.expand(len(like), *x.shape[1:])
        if MASK in found and not ((found[MASK] == 0) | (found[MASK] == 1)).all():
            raise InputError(f"'{MASK}' is a mask, and must be 1 in the fluid and 0 in obstacles.")
        for name, x in found.items():
            if not (finite := x.isfinite()).all():
                if MASK not in found or found[MASK][~finite].any():
                    raise InputError(f"The fixed field '{name}' holds NaN or Inf.")
                found[name] = x.where(finite, 0)
        return found

    def require_admissible(self, u0: Tensor) -> None:
        """Check that what must stay positive starts so."""
        for name, values in self.equation.positive_quantities(u0).items():
            if not u0.is_meta and len(wrong := (values <= 0).nonzero()):
                sample, *point = wrong[0].tolist()
                raise InputError(
                    f"The start's {name} must be positive, but is {values[*wrong[0]].item():.3g} "
                    f"in sample {sample} at point {point} (counting from 0)."
                )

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


def applied(updates: list[tuple[int, Update]], state: State, step: int) -> State:
    """The state after those of (every, update) that are due at that step."""
    for every, update in updates:
        if step % every == 0:
            state = update(state)
    return state
