"""Learned corrections that keep cheap PDE time steppers stable at large steps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scorestab._util import moved

if TYPE_CHECKING:
    from scorestab.core.scheme import Scheme
    from scorestab.core.solve import Solution, solve
    from scorestab.correction.corrector import Corrector
    from scorestab.correction.file import load
    from scorestab.correction.running import Correction
    from scorestab.errors import InputError
    from scorestab.fitting.fit import fit
    from scorestab.fitting.report.run import Run
    from scorestab.grid import Fourier, Grid
    from scorestab.problem import Problem, State, Update, on_field

    __version__: str

__all__ = [
    "Correction",
    "Corrector",
    "Fourier",
    "Grid",
    "InputError",
    "Problem",
    "Run",
    "Scheme",
    "Solution",
    "State",
    "Update",
    "fit",
    "load",
    "on_field",
    "solve",
]

# Each name is imported when it is first used. PyTorch takes a second or more to import, which
# `scorestab --help` should not wait for, and using a corrector needs no Lightning.
_NAMES_BY_MODULE = {
    "correction.corrector": ["Corrector"],
    "correction.file": ["load"],
    "correction.running": ["Correction"],
    "errors": ["InputError"],
    "fitting.fit": ["fit"],
    "grid": ["Fourier", "Grid"],
    "problem": ["Problem", "State", "Update", "on_field"],
    "fitting.report.run": ["Run"],
    "core.scheme": ["Scheme"],
    "core.solve": ["Solution", "solve"],
}
_MODULES = ("equations", "initial", "integrators", "lightning", "metrics", "stabilizers", "testing")

moved.install()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"scorestab.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("scorestab")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            globals()[name] = getattr(import_module(f"scorestab.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'scorestab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES, "__version__"])
