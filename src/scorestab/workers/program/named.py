"""A solver that is named as text, which only the worker imports."""

from __future__ import annotations

import inspect
import platform
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from scorestab.errors import InputError, suggest
from scorestab.workers.program.messages import unpacked
from scorestab.workers.program.serve import users_traceback
from scorestab.workers.program.step import UserStep, offerable_parameters

WHAT_IT_IS = "what it is"
"""The task that an `Inspector` answers."""


class PlainDomain:
    """The numbers of a grid or a mesh, as attributes under the names that they have there."""

    def __init__(self, numbers: dict[str, Any], coordinates: Any) -> None:
        vars(self).update(numbers)
        self._coordinates = coordinates

    def coordinates(self) -> Any:
        """The positions of the values, as the domain gives them, but in NumPy arrays."""
        return self._coordinates


class Inspector:
    """Imports a solver, and tells the main process what it cannot see for itself."""

    def __init__(self, name: str, folders: Iterable[str]) -> None:
        self._name, self._source = name, _imported(name, folders)

    def __call__(self, task: str) -> tuple[dict[str, Any], list[str], dict[str, str]]:
        """Return the solver's parameters, its source files, and the versions that it runs on."""
        parameters = offerable_parameters(self._source)
        defaults = {name: _plain(default) for name, default in parameters.items()}
        return defaults, _source_files(self._name), _versions()


def named_step(
    name: str, folders: Iterable[str], settings: bytes, forget_others: Callable[[], None]
) -> UserStep:
    """Set up a solver's step.

    Args:
        name: The step or factory, as `module.function`.
        folders: Where to look for the module, after the interpreter's own places.
        settings: The `StepSettings` by name, packed.
        forget_others: As `UserStep` takes it.
    """
    source = _imported(name, folders)
    return UserStep(source, **_unpacked_settings(settings), forget_others=forget_others)


def _unpacked_settings(settings: bytes) -> Any:
    try:
        return unpacked(settings)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{sys.executable} cannot read the solver's `arguments` ({error}). Pass numbers, text "
            "and NumPy arrays, or lists and dictionaries of them."
        ) from None


def _imported(name: str, folders: Iterable[str]) -> Callable[..., Any]:
    """Import the function that `name` names."""
    sys.path += [folder for folder in folders if folder not in sys.path]
    heading = f"{sys.executable} cannot import {name}"
    module_name, _, function_name = name.rpartition(".")
    try:
        module = import_module(module_name)
    except ModuleNotFoundError as error:
        remedy = "Install it in that environment"
        if f"{name}.".startswith(f"{error.name}."):  # the solver's own module
            remedy += ", or put its file in the current folder, or beside your script or config"
        raise InputError(f"{heading}: {error}. {remedy}.") from None
    except Exception as error:
        raise InputError(f"{heading}:\n{users_traceback(error)}") from None
    if not hasattr(module, function_name):
        functions = [key for key, x in _variables(module).items() if inspect.isfunction(x)]
        raise InputError(
            f"{module_name} has no {function_name}. {suggest(function_name, functions)}"
        )
    source = getattr(module, function_name)
    if not callable(source):
        raise InputError(f"{name} must be a function, not a {type(source).__name__}.")
    return source


def _plain(default: object) -> object:
    """A parameter's default, or its text if the main process may lack its class."""
    if default is None or default is ... or isinstance(default, bool):
        return default
    if isinstance(default, Real):
        return int(default) if isinstance(default, Integral) else float(default)
    return str(default)


def _source_files(name: str) -> list[str]:
    """The files of the imported modules that are in the solver's package, or are not installed."""
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    files = set()
    for module_name, module in list(sys.modules.items()):
        package, file = module_name.partition(".")[0], _variables(module).get("__file__")
        if not isinstance(file, str) or package in ("__main__", "__mp_main__", "scorestab"):
            continue
        is_installed = any(Path(file).is_relative_to(folder) for folder in libraries)
        if package == name.partition(".")[0] or not is_installed:
            files.add(file)
    return sorted(files)


def _versions() -> dict[str, str]:
    """The versions of Python, and of the imported packages that state theirs."""
    versions = {"python": platform.python_version()}
    for name, module in sorted(sys.modules.items()):
        version = _variables(module).get("__version__")
        if "." not in name and isinstance(version, str):
            versions[name] = str(version)
    return versions


def _variables(module: object) -> dict[str, Any]:
    """A module's variables. Asking it for one that it lacks could set off a lazy import."""
    return getattr(module, "__dict__", {})
