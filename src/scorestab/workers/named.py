"""A solver that lives in another Python environment, and is known here only by its name."""

import hashlib
import os
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial
from importlib.machinery import PathFinder
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from scorestab._util.fingerprint import fingerprint
from scorestab.errors import InputError
from scorestab.workers.crew import Crew
from scorestab.workers.launch import find_interpreter
from scorestab.workers.pool import Pool, SetUpError
from scorestab.workers.program.messages import packed
from scorestab.workers.program.named import WHAT_IT_IS, Inspector, PlainDomain, named_step
from scorestab.workers.program.shelf import Shelf
from scorestab.workers.program.step import StepSettings

# A mesh's other arrays would take long to work out and to send, and a solver has its own.
_SENT_OF_A_MESH = (
    *("points", "cells", "volumes", "centring", "ndim"),
    *("shape", "size", "origin", "length", "spacing", "periodic"),
)


@dataclass(frozen=True)
class SolverName:
    """Where to find a step or a factory.

    Attributes:
        name: Its import path, as `module.function`.
        interpreter: The absolute path of the Python that imports it.
        folders: Where that Python looks for the module, after its own places.
    """

    name: str
    interpreter: str
    folders: tuple[str, ...]

    @classmethod
    def locate(cls, name: str, python: str) -> "SolverName":
        """Find the interpreter, and the user's folder that holds the module, without running them.

        Raises:
            InputError: The name is no import path, there is no such interpreter, or this system
                can have no workers.
        """
        if os.name != "posix":
            raise InputError("`python` runs the solver in workers, which need Linux or macOS.")
        if "." not in name or not all(part.isidentifier() for part in name.split(".")):
            raise InputError(
                f"Write the solver's name as module.function, not as '{name}'. For the function "
                "step in solver.py, that is solver.step."
            )
        folders = [*_users_folders_with(name.partition(".")[0]), str(Path.cwd())]
        return cls(name, find_interpreter(python), tuple(dict.fromkeys(folders)))


class NamedSolver:
    """The workers of a named solver, and what they have found out about it.

    Such a solver is often slow to import or to compile. So the same workers serve all its grids
    and all its arguments.

    Attributes:
        parameters: Those that may be filled in by name, as `offerable_parameters` gives them.
        digest: A hash of its source files, and of the versions of the libraries that it imports.

    Raises:
        InputError: The interpreter is too old, or cannot import NumPy or the solver.
    """

    def __init__(self, name: SolverName) -> None:
        self._name, self._crew = name, Crew(name.interpreter)
        self._shelf = partial(Shelf, partial(named_step, name.name, name.folders))
        self._pools: dict[object, Pool] = {}  # by size and timeout
        inspector = Pool(partial(Inspector, name.name, name.folders), 1, crew=self._crew)
        try:
            self.parameters, files, versions = inspector.ask(WHAT_IT_IS)
        except SetUpError as error:
            raise InputError(
                f"{name.interpreter} did not start a worker that imports {name.name}. It must be "
                f"Python 3.9 or later. {error.failure}"
            ) from None
        self._stamps = {file: _stamp(file) for file in files}
        self.digest = fingerprint(name.name, sorted(map(_content_hash, files)), versions)

    def renewed(self) -> "NamedSolver":
        """This same solver or, if its files were edited, one whose workers import them afresh."""
        edited = [Path(file) for file, stamp in self._stamps.items() if _stamp(file) != stamp]
        for file in edited:
            # Python's own check of its bytecode misses a second edit within the same second.
            for bytecode in file.parent.glob(f"__pycache__/{file.stem}.*.pyc"):
                with suppress(OSError):
                    bytecode.unlink()
        return NamedSolver(self._name) if edited else self

    def pool(self, settings: StepSettings, size: int, timeout: float | None) -> Pool:
        """The pool that calls the step with those settings."""
        # The values of ranges travel with each call, so only their names tell two steps apart.
        key = fingerprint(tuple(settings._replace(values=dict.fromkeys(settings.values, 0.0))))
        fresh = Pool(self._shelf, size, timeout, self._crew, warms_up=True)
        pool = self._pools.setdefault((size, timeout), fresh)
        return pool.for_step(key, settings.offered["grid"].size, partial(_sent, settings))

    def close(self) -> None:
        """Stop the workers."""
        self._crew.close()


def _users_folders_with(module: str) -> list[str]:
    """The first folder on `sys.path` that holds a module, unless that is part of our Python."""
    for entry in sys.path:
        folder = Path(entry).absolute()
        is_ours = folder.name in ("site-packages", "dist-packages") or folder.is_relative_to(
            Path(os.__file__).parent
        )
        spec = None if is_ours else PathFinder.find_spec(module, [str(folder)])
        if spec and spec.origin:  # which a mere folder of that name lacks
            return [str(folder)]
    return []


def _stamp(file: str) -> tuple[int, int] | None:
    """What changes when a file is written."""
    with suppress(OSError):
        status = Path(file).stat()
        return status.st_mtime_ns, status.st_size
    return None


def _content_hash(file: str) -> str:
    with suppress(OSError):  # it lies in an archive
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return file


def _sent(settings: StepSettings) -> bytes:
    """Pack the settings for an interpreter that has none of our classes."""
    domain = settings.offered["grid"]
    if "mesh" in settings.offered:
        numbers = {name: _plain(getattr(domain, name)) for name in _SENT_OF_A_MESH}
    else:
        numbers = _numbers_of(domain)
    plain = PlainDomain(numbers, _plain(domain.coordinates()))
    offered = {name: plain if x is domain else x for name, x in settings.offered.items()}
    try:
        return packed(settings._replace(offered=offered)._asdict())
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The solver's `arguments` cannot be sent to another interpreter ({error}). Pass "
            "numbers, text and NumPy arrays, or lists and dictionaries of them."
        ) from error


def _numbers_of(domain: Any) -> dict[str, Any]:
    """Those of a domain's public fields and properties that are plain data."""
    kind = type(domain)
    names = [field.name for field in fields(domain)] if is_dataclass(domain) else list(vars(domain))
    names += [
        x for x in dir(kind) if isinstance(getattr(kind, x, None), property | cached_property)
    ]
    numbers = {}
    for name in names:
        if not name.startswith("_"):
            with suppress(TypeError, InputError):  # it is no plain data, or this domain has none
                numbers[name] = _plain(getattr(domain, name))
    return numbers


def _plain(value: Any) -> Any:
    """A value in the types of Python and NumPy alone. Raises TypeError if it has no such form."""
    if value is None or isinstance(value, int | float | str | np.generic | np.ndarray):
        return value
    if hasattr(value, "_asdict"):
        return SimpleNamespace(**_plain(value._asdict()))
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "numpy"):  # a tensor
        return value.numpy(force=True)
    raise TypeError(f"A {type(value).__name__} is no plain data.")
