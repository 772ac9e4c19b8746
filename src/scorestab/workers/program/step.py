"""The user's step as a worker calls it: NumPy in, and checked NumPy out."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from scorestab.errors import InputError, suggest

Levels = tuple[np.ndarray, ...]
"""A state, and then a multi-level solver's history."""

WHAT_IT_TAKES = "what it takes"
"""The task that a `UserStep` answers with the names that its step asks for."""

_SPACINGS = ("dx", "dy", "dz")
_DOMAINS = ("grid", "mesh")

_PASS_AS_FACTORY = "If it takes the grid and returns the step, pass it as Function(factory=...)."

# A factory whose argument has a range makes a step for each value. Keeping more of them saves
# setting them up again, and costs their memory.
_MOST_STEPS_OF_A_FACTORY = 64


class Call(NamedTuple):
    """All that changes from one call of a step to the next.

    Attributes:
        levels: The state and its history.
        t: The time at the step's start.
        dt: The time step.
        values: The values of the arguments that have a range.
        fixed: The fixed fields, by name.
    """

    levels: Levels
    t: float
    dt: float
    values: dict[str, float]
    fixed: dict[str, np.ndarray]

    def of(self, samples: Any) -> Call:
        """The call for some samples of a batch. A single index drops the axis of samples."""
        levels = tuple(level[samples] for level in self.levels)
        fixed = {name: field[samples] for name, field in self.fixed.items()}
        return self._replace(levels=levels, fixed=fixed)


class StepSettings(NamedTuple):
    """The arguments of a `UserStep`, after the user's function."""

    is_factory: bool
    offered: Mapping[str, Any]
    arguments: Mapping[str, Any]
    values: Mapping[str, float]
    fixed: tuple[str, ...]


def grid_arguments(grid: Any) -> dict[str, Any]:
    """What a step or a factory may ask for: a grid and its spacings, or a mesh by either name."""
    if hasattr(grid, "cells"):
        return {"grid": grid, "mesh": grid}
    return {"grid": grid, **dict(zip(_SPACINGS, grid.spacing))}


class UserStep:
    """The user's step on one domain. It fills in the step's arguments, and checks what it returns.

    Args:
        source: The step, or a factory that returns it.
        is_factory: Whether `source` is a factory.
        offered: What the step or factory may ask for by name, besides what a `Call` holds.
        arguments: The user's own arguments for `source`.
        values: A first value for each argument that has a range. These override `arguments`.
        fixed: The names of the fixed fields.
        forget_others: Is called when the factory has assigned to its module's globals, which the
            steps that it made earlier may read.

    Attributes:
        wanted: The names that the step asks for, of all that it may.

    Raises:
        InputError: The step or the factory cannot be called with those arguments.
    """

    def __init__(
        self,
        source: Callable[..., Any],
        is_factory: bool,
        offered: Mapping[str, Any],
        arguments: Mapping[str, Any],
        values: Mapping[str, float],
        fixed: Collection[str],
        forget_others: Callable[[], None] = lambda: None,
    ) -> None:
        self._source, self._offered, self._forget_others = source, dict(offered), forget_others
        constant = {name: x for name, x in arguments.items() if name not in values}
        self._is_factory = is_factory
        if is_factory:
            self._factory_arguments = constant
            self._made_step = lru_cache(_MOST_STEPS_OF_A_FACTORY)(self._new_step)
            self._factory_ranges = [name for name in values if name in offerable_parameters(source)]
            self._step_arguments = {}
        else:
            self._step_arguments = constant
        available = self._offered | dict.fromkeys(("t", "dt", "history", *values, *fixed))
        self.wanted = set(_requested(self._step(values), "step", available, self._step_arguments))

    def __call__(self, call: Call | str) -> Levels | set[str]:
        """Take one step, and return the next levels. Or answer `WHAT_IT_TAKES`."""
        if isinstance(call, str):
            return self.wanted
        u, *history = (level.copy() for level in call.levels)  # the step may work in place
        fixed = {name: field.copy() for name, field in call.fixed.items()}
        available = self._offered | call.values | fixed
        available |= {"t": call.t, "dt": call.dt, "history": tuple(history)}
        step = self._step(call.values)
        with np.errstate(all="ignore"):  # a blow-up is a result, which the time loop records
            wanted = {name: available[name] for name in self.wanted}
            try:
                result = step(u, **wanted, **self._step_arguments)
            except AttributeError as error:
                if self._is_factory or not _takes_a_grid_first(step):
                    raise
                raise InputError(
                    f"The step fails on a state: {error}. {_PASS_AS_FACTORY}"
                ) from None
        if "history" in self.wanted:
            return _checked_levels(result, u)
        return (_checked_state(result, u, "step function returned"),)

    def _step(self, values: Mapping[str, float]) -> Callable[..., Any]:
        """The step for those values of the arguments that have a range."""
        if not self._is_factory:
            return self._source
        return self._made_step(**{name: values[name] for name in self._factory_ranges})

    def _new_step(self, /, **values: float) -> Callable[..., Any]:
        """Call the factory. If it assigns to its module's globals, forget its earlier steps."""
        module = sys.modules.get(getattr(self._source, "__module__", ""))
        namespace = getattr(module, "__dict__", {})
        before = dict(namespace)
        try:
            return _call_factory(self._source, self._offered, self._factory_arguments | values)
        finally:
            if any(x is not before.get(name) for name, x in list(namespace.items())):
                self._made_step.cache_clear()
                self._forget_others()


def offerable_parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters of a step or factory that may be filled in by name, with their defaults.

    They are those after the first, apart from a `grid` or `history` with a default, which may be
    an object of the user's own. Compiled code may show none. `...` stands for no default.
    """
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:
        return {}
    return {
        p.name: ... if p.default is p.empty else p.default
        for p in others
        if p.default is p.empty or p.name not in ("grid", "history")
    }


def _takes_a_grid_first(function: Callable[..., Any]) -> bool:
    try:
        return next(iter(inspect.signature(function).parameters), None) in _DOMAINS
    except ValueError:  # compiled code, with no signature
        return False


def _call_factory(
    factory: Callable[..., Any], offered: Mapping[str, Any], arguments: Mapping[str, Any]
) -> Callable[..., Any]:
    """Return the step that the factory makes for the grid."""
    requested = _requested(factory, "factory", offered, arguments)
    step = factory(offered["grid"], **requested, **arguments)
    if not callable(step):
        raise InputError(
            f"The factory returned {type(step).__name__}. It must return the step: a function of "
            "the state, or an object with __call__."
        )
    return step


def _requested(
    function: Callable[..., Any],
    role: Literal["step", "factory"],
    offered: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> dict[str, Any]:
    """The part of `offered` that a function takes. With `arguments`, that must be all it needs."""
    unfilled = {
        name: x for name, x in offerable_parameters(function).items() if name not in arguments
    }
    if offered.get("mesh") is offered["grid"]:
        _refuse_spacings(unfilled.keys() - offered.keys(), role)
        if unfilled.get("mesh") is not ...:  # with a default, it may be the user's own object
            unfilled.pop("mesh", None)
    requested = {name: offered[name] for name in unfilled if name in offered}
    try:
        inspect.signature(function).bind(None, **requested, **arguments)
    except TypeError as error:
        _require_known(arguments, function, role)
        if role == "step":
            first, by_name = "the state", list(offered)
        else:
            first = "the mesh" if "mesh" in offered else "the grid"
            by_name = [name for name in offered if name not in _DOMAINS]
        others = f", and by name any of {', '.join(by_name)}" if by_name else ""
        raise InputError(
            f"The {role} cannot be called: {error}. It is given {first}{others}. Put its other "
            "arguments in the integrator's `arguments`, or bind them with functools.partial."
        ) from None
    except ValueError:  # compiled code, with no signature
        pass
    return requested


def _refuse_spacings(parameters: Collection[str], role: str) -> None:
    """Refuse a function that asks a mesh for a spacing."""
    for name in _SPACINGS:
        if name in parameters:
            raise InputError(
                f"The {role} takes {name}, but a mesh has no one spacing. Take `mesh` in its "
                "place, which has `points` and `cells`."
            )


def _require_known(arguments: Collection[str], function: Callable[..., Any], role: str) -> None:
    """Refuse an argument that the function does not have, as when its name is misspelt."""
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return
    for name in arguments:
        if name not in parameters:
            hint = suggest(name, list(parameters)[1:])
            raise InputError(f"The {role} has no argument '{name}'. {hint}") from None


def _checked_levels(result: Any, u: np.ndarray) -> Levels:
    """The state and the history that a multi-level step returned, each as an array like `u`."""
    is_pair = isinstance(result, tuple) and len(result) == 2
    if not (is_pair and isinstance(result[1], (tuple, list))):
        raise InputError(
            "A step that takes `history` must return the next state and the next history, a "
            "tuple of arrays, as in `return new, (u,)`."
        )
    state, history = result
    history = [_checked_state(level, u, "step's history holds") for level in history]
    return _checked_state(state, u, "step function returned"), *history


def _checked_state(result: Any, u: np.ndarray, origin: str) -> np.ndarray:
    """A copy of `result` with the dtype of `u`. `origin` says in a message where it came from."""
    if result is None:
        raise InputError(f"The {origin} None. It must return the next state, even if that is `u`.")
    if inspect.isfunction(result):
        raise InputError(f"The {origin} a function. {_PASS_AS_FACTORY}")
    try:
        array = np.array(result, order="C")  # a copy, since the step may reuse its buffer
    except ValueError:  # several things of different shapes
        array = None
    if array is None or array.dtype.kind not in "fciub":
        raise InputError(f"The {origin} {type(result).__name__}. It must be an array of numbers.")
    if array.shape != u.shape:
        raise InputError(
            f"The {origin} the shape {list(array.shape)} for a state of shape {list(u.shape)}. It "
            "must return the next state."
        )
    if not np.iscomplexobj(u):
        array = array.real
    return array.astype(u.dtype, copy=False)
