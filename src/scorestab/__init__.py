"""Learned corrections that keep cheap PDE time steppers stable at large steps.

`fit` trains a `Corrector` for a solver, and compares it with the classical remedies. `load` opens a
saved one, whose `start` gives the function to call after each step of your own loop. `export`
writes one for a program without scorestab. `solve` runs any `Scheme` on a `Problem`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scorestab._util import moved

if TYPE_CHECKING:
    from scorestab.core.scheme import Scheme
    from scorestab.core.solve import Solution, solve
    from scorestab.correction.corrector import Corrector
    from scorestab.correction.export.formats import export
    from scorestab.correction.file import load
    from scorestab.correction.running import Correction
    from scorestab.errors import InputError
    from scorestab.fitting.fit import fit
    from scorestab.fitting.report.run import Run
    from scorestab.grid import Fourier, Grid, Mesh
    from scorestab.problem import Problem, State, Update, on_field

    __version__: str

__all__ = [
    "Correction",
    "Corrector",
    "Fourier",
    "Grid",
    "InputError",
    "Mesh",
    "Problem",
    "Run",
    "Scheme",
    "Solution",
    "State",
    "Update",
    "export",
    "fit",
    "load",
    "on_field",
    "solve",
]

# Each name is imported when it is first used. PyTorch takes a second or more to import, which
# `scorestab --help` should not wait for, and using a corrector needs no Lightning.
_MODULE_OF = {
    "Correction": "correction.running",
    "Corrector": "correction.corrector",
    "Fourier": "grid",
    "Grid": "grid",
    "InputError": "errors",
    "Mesh": "grid",
    "Problem": "problem",
    "Run": "fitting.report.run",
    "Scheme": "core.scheme",
    "Solution": "core.solve",
    "State": "problem",
    "Update": "problem",
    "export": "correction.export.formats",
    "fit": "fitting.fit",
    "load": "correction.file",
    "on_field": "problem",
    "solve": "core.solve",
}
_PUBLIC_MODULES = (
    "equations",
    "initial",
    "integrators",
    "lightning",
    "metrics",
    "networks",
    "stabilizers",
    "testing",
)

moved.install()


def __getattr__(name: str) -> Any:
    """Import a public name or module when it is first asked for."""
    if name in _PUBLIC_MODULES:
        return import_module(f"scorestab.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("scorestab")
    if name in _MODULE_OF:
        globals()[name] = getattr(import_module(f"scorestab.{_MODULE_OF[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'scorestab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PUBLIC_MODULES, "__version__"])
