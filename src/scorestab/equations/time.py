"""Equations that depend on time. A method of a form gets the time by naming an argument `t`."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.errors import InputError

OF_FORMS = ("tendency", "nonlinear", "flux", "wave_speed", "source", "pointwise_flow")
"""The methods of forms that may ask for the time, or for a fixed field."""

# Integrators evaluate these once, as they are bound.
_LINEAR_TERMS = ("symbol", "laplacian_coefficient")
_OF_EVERY_EQUATION = tuple(name for name in vars(Equation) if not name.startswith("_"))


def takes_time(function: object) -> bool:
    """Whether this is a function with an argument `t`."""
    return callable(function) and "t" in inspect.signature(function).parameters


def timed_methods(equation: Equation) -> list[str]:
    """The names of the equation's methods that ask for the time."""
    return [name for name in OF_FORMS if takes_time(getattr(equation, name, None))]


def check_time(equation: Equation) -> None:
    """Refuse an argument `t` on a method that is never told the time.

    One with a default is let pass, except in a linear term, where it would silently stay frozen.
    """
    for name in (*_LINEAR_TERMS, *_OF_EVERY_EQUATION):
        method: Any = getattr(equation, name, None)
        if not takes_time(method):
            continue
        t = inspect.signature(method).parameters["t"]
        if t.default is t.empty or name in _LINEAR_TERMS:
            raise InputError(
                f"{type(equation).__name__}.{name} cannot depend on t. Move what does into "
                f"one of: {', '.join(OF_FORMS)}."
            )


def at_time(equation: Equation, like: Tensor) -> Callable[[float], Any]:
    """Return a function from a time to the equation with that time filled in.

    The equation's methods get the time as a tensor with no axes, in the precision of `like`.
    """
    names = timed_methods(equation)
    if not names:
        return lambda _: equation

    def frozen_at(t: float) -> Equation:
        now = like.new_full((), t, dtype=like.dtype.to_real())
        frozen = copy(equation)
        vars(frozen).update({name: partial(getattr(equation, name), t=now) for name in names})
        return frozen

    return frozen_at
