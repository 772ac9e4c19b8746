"""What a pool and its workers say to each other, in a form that outlasts a change of versions."""

from __future__ import annotations

import io
import pickle
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

BUILD = "build"
"""The request to set up the function that later calls go to. It comes with what makes that."""
CALL = "call"
"""The request to call that function. It comes with the argument."""

_PROTOCOL = 4  # under 5, an array's pickle differs from one NumPy to the next
_NUMPY_CORE = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"
# The modules that pickles name differently from one version to another, and their names here.
_RENAMED = {"numpy.core": _NUMPY_CORE, "numpy._core": _NUMPY_CORE, "pathlib._local": "pathlib"}


class Answer(NamedTuple):
    """The outcome of one request. It travels as a plain tuple.

    Attributes:
        value: What the call returned.
        failure: The text of what went wrong, if anything did.
        fatal: Whether the failure is bad input, which ends the run and not just one sample.
        seconds: How long the call took.
    """

    value: Any = None
    failure: str | None = None
    fatal: bool = False
    seconds: float = 0.0


def packed(message: object) -> bytes:
    """Pickle a message for a process whose Python or NumPy may be another."""
    return pickle.dumps(message, _PROTOCOL)


def unpacked(message: bytes) -> Any:
    """Undo `packed`."""
    return _Unpickler(io.BytesIO(message)).load()


class _Unpickler(pickle.Unpickler):
    """An unpickler that finds renamed modules, and ours where the rest of scorestab is absent."""

    def find_class(self, module: str, name: str) -> Any:
        for theirs, ours in _RENAMED.items():
            if f"{module}.".startswith(f"{theirs}."):
                module = ours + module.removeprefix(theirs)
        return reduce(getattr, name.split("."), import_module(module))
