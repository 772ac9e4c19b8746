"""A solver as it is sent to a worker, with the variables that the script has set in its modules.

A worker imports those modules afresh. It then takes over each variable that differs from the
script's, and reports those that it could not.
"""

import io
import os
import pickle
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np

from scorestab._util.fingerprint.code import is_foundation, is_installed, package_of
from scorestab._util.fingerprint.walk import Address, shallow_fingerprint
from scorestab.workers.pool import Pool, SetUpError

_WHAT_DIFFERS = "what differs"
"""The task that a worker answers with the names of the variables that are unlike the script's."""


class UnsendableError(Exception):
    """Something cannot be given to a worker. The message says why."""


class Parcel:
    """A `build` function, with a snapshot of the script's variables that its solver reads.

    A worker calls the parcel in place of `build`.

    Raises:
        UnsendableError: A worker could not import the solver, or this system can have no workers.
    """

    def __init__(self, build: Callable[[], Any], variables: Mapping[Address, Any]) -> None:
        if os.name != "posix":
            raise UnsendableError("they need Linux or macOS")
        self._build = _pickled(build, _Pickler)
        self._fingerprints = {address: shallow_fingerprint(x) for address, x in variables.items()}
        self._values: dict[Address, bytes] = {}
        for address, value in variables.items():
            with suppress(UnsendableError):  # no matter, unless the worker's own differs
                self._values[address] = _pickled(value, _DataPickler)

    def __call__(self) -> Callable[[Any], Any]:
        """Take over the variables, and build the function. It also answers `_WHAT_DIFFERS`."""
        build = pickle.loads(self._build)
        for address in self._differing():
            with suppress(Exception):  # it then still differs, and is reported
                _assign(address, pickle.loads(self._values[address]))
        differing = [".".join(address) for address in self._differing()]
        function = build()
        return lambda task: differing if task == _WHAT_DIFFERS else function(task)

    def _differing(self) -> list[Address]:
        """The variables that are missing from this process, or are unlike the script's."""

        def is_alike(address: Address) -> bool:
            try:
                value = vars(_holder(address))[address[-1]]
            except (ImportError, AttributeError, KeyError):
                return False
            return shallow_fingerprint(value) == self._fingerprints[address]

        return [address for address in self._fingerprints if not is_alike(address)]


def differing_variables(pool: Pool) -> list[str]:
    """Start a parcel's pool, and name the variables that its workers could not take over.

    Raises:
        UnsendableError: The solver needs a module that this process has and a worker cannot find,
            such as one that was loaded by its path.
    """
    try:
        return pool.ask(_WHAT_DIFFERS)
    except SetUpError as error:
        missing = re.search(r"^ModuleNotFoundError: No module named '(.+?)'", error.failure, re.M)
        if missing and missing[1] in sys.modules:
            raise _unimportable(missing[1]) from error
        raise


def _holder(address: Address) -> Any:
    """The module or the class that holds the variable at `address`."""
    module, *classes, _ = address
    return reduce(getattr, classes, import_module(module))


def _assign(address: Address, value: object) -> None:
    holder, name = _holder(address), address[-1]
    setattr(holder, name, _updated(vars(holder).get(name), value))


def _updated(old: Any, new: Any) -> Any:
    """A value that equals `new`. Where that can be done, it is `old`, changed in place.

    Other objects may refer to `old`, as a view does to its array, and must see the change too.
    """
    if type(old) is not type(new):
        return new
    if shallow_fingerprint(old) == shallow_fingerprint(new):
        return old
    if type(old) is np.ndarray:
        if (old.shape, old.dtype) != (new.shape, new.dtype) or not old.flags.writeable:
            return new
        old[...] = new
        return old
    if type(old) is dict:
        entries = {key: _updated(old.get(key), value) for key, value in new.items()}
        old.clear()
        old.update(entries)
        return old
    if type(old) in (list, tuple) and len(old) == len(new):
        return type(old)(map(_updated, old, new))
    if hasattr(old, "__dict__") and not is_installed(type(old).__module__):
        _updated(vars(old), vars(new))
        return old
    return new


class _Pickler(pickle.Pickler):
    """A pickler that refuses the functions and classes that a worker could not import."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType):
            _require_importable(value.__module__)
        return NotImplemented


class _DataPickler(_Pickler):
    """A pickler that also refuses most libraries' objects, whose copies may lose their links."""

    def reducer_override(self, value: Any) -> Any:
        module = type(value).__module__
        if is_installed(module) and not is_foundation(module):
            raise UnsendableError(f"it holds a {type(value).__name__}")
        return super().reducer_override(value)


def _pickled(value: object, pickler: type[_Pickler]) -> bytes:
    buffer = io.BytesIO()
    try:
        pickler(buffer).dump(value)
    except Exception as error:  # other people's code, which may refuse in any way
        raise UnsendableError(str(error)) from error
    return buffer.getvalue()


def _require_importable(module: str) -> None:
    """Check that importing a module by its name would find the file that it came from."""
    if module == "__main__":
        raise UnsendableError("it is defined in the main script, not in a module")
    if is_installed(module):
        return
    package = package_of(module)
    specs = (finder.find_spec(package, None) for finder in sys.meta_path)
    spec = next(filter(None, specs), None)
    file = getattr(sys.modules.get(package), "__file__", None)
    if spec is None or (file and os.path.realpath(file) != os.path.realpath(spec.origin or "")):
        raise _unimportable(module)


def _unimportable(module: str) -> UnsendableError:
    return UnsendableError(
        f"they cannot import the module {module} by its name, unless its folder is on sys.path"
    )
