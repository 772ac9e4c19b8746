"""Equations that depend on time. A method of a form gets it by naming an argument `t`."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scorestab.equations.base import Equation
from scorestab.errors import InputError

OF_FORMS = ("tendency", "nonlinear", "flux", "wave_speed", "source", "pointwise_flow")
_TIMELESS = ("symbol", "laplacian_coefficient", *(n for n in vars(Equation) if n[0] != "_"))


def takes_time(function: object) -> bool:
    return callable(function) and "t" in inspect.signature(function).parameters


def timed_methods(equation: Equation) -> list[str]:
    return [name for name in OF_FORMS if takes_time(getattr(equation, name, None))]


def check_time(equation: Equation) -> None:
    for name in _TIMELESS:
        if takes_time(method := getattr(equation, name, None)):
            t = inspect.signature(method).parameters["t"]  # type: ignore[arg-type]
            if t.default is t.empty or name in ("symbol", "laplacian_coefficient"):
                raise InputError(
                    f"{type(equation).__name__}.{name} cannot depend on t. Move what does into "
                    f"one of: {', '.join(OF_FORMS)}."
                )


def at_time(equation: Equation, like: Tensor) -> Callable[[float], Any]:
    """From a time to the equation with that time filled in, as a tensor with no axes."""
    names = timed_methods(equation)

    def frozen(t: float) -> Equation:
        now, other = torch.tensor(t, dtype=like.dtype.to_real(), device=like.device), copy(equation)
        vars(other).update({name: partial(getattr(equation, name), t=now) for name in names})
        return other

    return frozen if names else lambda _: equation
