"""The user's step as a worker calls it: NumPy in, and checked NumPy out."""

import inspect
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from scorestab.errors import InputError

Levels = tuple[np.ndarray, ...]
"""A state, and then a multi-level solver's history."""

_MOST_STEPS = 64  # that a worker keeps of one factory


class Call(NamedTuple):
    """`values` are those of the arguments that have a range."""

    levels: Levels
    t: float
    dt: float
    values: dict[str, float]
    fixed: dict[str, np.ndarray]

    def of(self, samples: Any) -> "Call":
        fixed = {name: field[samples] for name, field in self.fixed.items()}
        return self._replace(levels=tuple(x[samples] for x in self.levels), fixed=fixed)


class UserStep:
    """Built once for a grid. `offered` holds all that a step or its factory may ask for by name."""

    def __init__(
        self,
        source: Callable[..., Any],
        is_factory: bool,
        offered: dict[str, Any],
        own: dict,
        values: dict[str, float],
        fixed: tuple[str, ...],
    ) -> None:
        self.offered, own = offered, {name: x for name, x in own.items() if name not in values}
        self._made = lru_cache(_MOST_STEPS)(partial(_made, source, offered, own))
        self._for_factory = [name for name in values if is_factory and name in parameters(source)]
        self._plain = None if is_factory else source
        self.own = {} if is_factory else own
        by_call = dict.fromkeys(("t", "dt", "history", *values, *fixed))
        self.wanted = set(_asked(self._step(values), "step", offered | by_call, self.own))

    def _step(self, values: dict[str, float]) -> Callable[..., Any]:
        return self._plain or self._made(**{name: values[name] for name in self._for_factory})

    def __call__(self, call: Call | None) -> Levels | set[str]:
        """Without a call, the names that the step asks for."""
        if call is None:
            return self.wanted
        u, *history = (level.copy() for level in call.levels)  # the step may work in place
        given = self.offered | call.values | {name: x.copy() for name, x in call.fixed.items()}
        given |= {"t": call.t, "dt": call.dt, "history": tuple(history)}
        step = self._step(call.values)
        with np.errstate(all="ignore"):
            result = step(u, **{name: given[name] for name in self.wanted}, **self.own)
        if "history" not in self.wanted:
            return (_like(result, u, "step function returned"),)
        if not (isinstance(result, tuple) and len(result) == 2 and _is_sequence(result[1])):
            raise InputError(
                "A step that takes `history` must return the next state and the next history, a "
                "tuple of arrays, as in `return new, (u,)`."
            )
        history = [_like(level, u, "step's history holds") for level in result[1]]
        return _like(result[0], u, "step function returned"), *history


def _made(
    factory: Callable[..., Any], offered: dict[str, Any], own: dict, /, **values: float
) -> Callable[..., Any]:
    own = own | values
    step = factory(offered["grid"], **_asked(factory, "factory", offered, own), **own)
    if not callable(step):
        raise InputError(
            f"The factory returned {type(step).__name__}. It must return the step: a function of "
            "the state, or an object with __call__."
        )
    return step


def parameters(function: Callable[..., Any]) -> Collection[str]:
    """The names after the first. Compiled code may show none."""
    try:
        _, *others = inspect.signature(function).parameters.values()
    except ValueError:
        return ()
    # With a default, these two may be objects of the user's own.
    return [p.name for p in others if p.default is p.empty or p.name not in ("grid", "history")]


def _asked(function: Callable, role: str, offered: dict[str, Any], own: dict) -> dict[str, Any]:
    asked = {n: offered[n] for n in parameters(function) if n in offered and n not in own}
    try:
        inspect.signature(function).bind(None, **asked, **own)
    except TypeError as error:
        first = "the state" if role == "step" else "the grid"
        names = ", ".join(name for name in offered if (name, role) != ("grid", "factory"))
        raise InputError(
            f"The {role} cannot be called: {error}. It is given {first}, and by name any of "
            f"{names}. Put its other arguments in the integrator's `arguments`, or bind them with "
            "functools.partial."
        ) from None
    except ValueError:  # compiled code, with no signature
        pass
    return asked


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list)


def _like(result: Any, u: np.ndarray, source: str) -> np.ndarray:
    if result is None:
        raise InputError(f"The {source} None. It must return the next state, even if that is `u`.")
    try:
        array = np.array(result, order="C")  # a copy, since the step may reuse its buffer
    except ValueError:  # several things of different shapes
        array = np.array(None)
    if array.dtype.kind not in "fciub":
        raise InputError(f"The {source} {type(result).__name__}. It must be an array of numbers.")
    if array.shape != u.shape:
        raise InputError(
            f"The {source} the shape {list(array.shape)} for a state of shape {list(u.shape)}. It "
            "must return the next state."
        )
    return (array if u.dtype.kind == "c" else array.real).astype(u.dtype, copy=False)
