"""Learned corrections that keep cheap PDE time steppers stable at large steps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scorestab.correction.corrector import Corrector
    from scorestab.correction.file import load
    from scorestab.errors import InputError
    from scorestab.grid import Fourier, Grid
    from scorestab.problem import Problem, State, Update, on_field
    from scorestab.scheme import Scheme
    from scorestab.solving import solve

__all__ = [
    "Corrector",
    "Fourier",
    "Grid",
    "InputError",
    "Problem",
    "Scheme",
    "State",
    "Update",
    "load",
    "on_field",
    "solve",
]


def __getattr__(name: str) -> Any:
    # Importing torch takes a second or more, which `scorestab --help` should not wait for.
    if name in __all__:
        for module in ("errors", "grid", "problem", "solving", "correction.file"):
            if hasattr(found := import_module(f"scorestab.{module}"), name):
                globals()[name] = getattr(found, name)
                return globals()[name]
    raise AttributeError(f"module 'scorestab' has no attribute {name!r}")
