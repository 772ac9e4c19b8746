"""A hash of all that can be seen of an object: its data, its code, and what that code reads."""

import hashlib
import inspect
import os
import random
import sys
import uuid
from collections.abc import Collection
from dataclasses import dataclass, field
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from scorestab._util.fingerprint import parts
from scorestab._util.fingerprint.code import (
    is_foundation,
    is_importable,
    is_installed,
    package_of,
    reads_of,
)

Address = tuple[str, ...]
"""Where a variable lies: its module's name, any classes round it, and its own name."""

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C


@dataclass
class Survey:
    """What a walk through some objects found.

    Attributes:
        digest: A hash of all that it saw.
        unseen: The types of the objects that it could not see into, each under a random token.
        variables: The variables of the user's modules and classes that the code reads.
        modules: The names of the modules that hold the code.
        token: A random text that belongs to this survey alone.
    """

    digest: str = ""
    unseen: dict[str, str] = field(default_factory=dict)
    variables: dict[Address, Any] = field(default_factory=dict)
    modules: set[str] = field(default_factory=set)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def fingerprint(self) -> str:
        """The digest if everything was seen, and otherwise a text that no other survey gives."""
        return _hashed(self.digest, *self.unseen) if self.unseen else self.digest


def fingerprint(*values: object) -> str:
    """A text that is equal for two sets of values only if they are known to be the same.

    It covers data of any kind, and the user's functions and classes: their bytecode, defaults and
    closures, and the globals and environment variables that they name. A library's code counts by
    its name. If any part cannot be seen into, each call gives another text.
    """
    return survey(*values).fingerprint


def survey(*values: object, packages: Collection[str] = ()) -> Survey:
    """Walk through `values`. The code in `packages` counts as the user's, even if installed."""
    return _Walk(packages).through(values)


def lasting_fingerprint(*values: object) -> str:
    """A fingerprint of settings alone, for files that other processes and versions must recognise.

    Code counts by its name, and an object by those of its arguments that are not at their default.
    """
    return _LastingWalk().through(values).digest


def shallow_fingerprint(value: object) -> str:
    """A fingerprint of one variable, without the other variables that its code reads."""
    return _ShallowWalk().through(value).digest


def _hashed(*items: object) -> str:
    return hashlib.sha256(repr(items).encode(errors="backslashreplace")).hexdigest()


class _Walk:
    """One walk through an object and all that it holds, which hashes each value that it meets.

    The method for each kind of object returns its parts: simpler values, which decide what it is.
    A class may state its own parts, in a method `__fingerprint__(lasting)`.

    Args:
        packages: Installed packages whose code counts as the user's.
    """

    lasting = False

    def __init__(self, packages: Collection[str] = ()) -> None:
        self._packages, self._survey = packages, Survey()
        # By id. Each value is held too, so that its id cannot pass to another object.
        self._visited: dict[int, tuple[object, str]] = {}

    def through(self, value: object) -> Survey:
        """Survey `value`. A walk can do this only once."""
        try:
            self._survey.digest = _hashed(self._digest(value))
        except RecursionError:
            self._survey.digest = self._survey.token
            self._survey.unseen[self._survey.token] = "deeply nested object"
        return self._survey

    def _digest(self, value: Any) -> str:
        """A text that stands for `value`, which is worked out once for each object."""
        if type(value) in _ATOMS:
            return repr(value)
        if id(value) not in self._visited:
            # This stands for the value wherever one of its own parts leads back to it.
            self._visited[id(value)] = value, f"<visit {len(self._visited)}>"
            self._visited[id(value)] = value, self._first_digest(value)
        _, digest = self._visited[id(value)]
        return digest

    def _first_digest(self, value: Any) -> str:
        """Hash a container by its items, an array by its bytes, and all else by its parts."""
        kind = type(value)
        if kind in (list, tuple):
            return _hashed("list" if self.lasting else kind.__name__, *map(self._digest, value))
        if kind in (set, frozenset):
            return _hashed(kind.__name__, *sorted(map(self._digest, value)))
        if kind in (dict, MappingProxyType):
            return _hashed("dict", *map(self._digest, list(value.items())))
        if kind is np.ndarray and not value.dtype.hasobject:
            content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            return _hashed(value.shape, value.dtype.descr, content.hexdigest())
        try:
            its_parts = self._parts(value)
        except RecursionError:
            raise
        except Exception:  # other people's objects, which may refuse to be read in any way
            self._survey.unseen[uuid.uuid4().hex] = kind.__qualname__
            its_parts = kind.__qualname__
        return _hashed("parts", self._digest(its_parts))

    def _parts(self, value: Any) -> object:
        """Take an object apart, in the way that suits its kind."""
        match value:
            case Survey():
                self._survey.unseen |= value.unseen
                self._survey.modules |= value.modules
                return value.digest
            case type():
                return self._class(value)
            case FunctionType():
                return self._function(value)
            case ModuleType():
                return self._module(value)
            case CodeType():
                return parts.of_code(value)
        if parts.is_wrapper(value):
            return parts.of_wrapper(value)
        return parts.of_numerical_object(value) or self._instance(value)

    def _instance(self, value: Any) -> object:
        """The parts of an ordinary object: its class, and its state."""
        kind = type(value)
        if hasattr(kind, "__fingerprint__"):
            return kind, value.__fingerprint__(self.lasting)
        if _is_scorestab_class(kind) and hasattr(value, "__dict__"):
            return kind, parts.of_scorestab_object(value)
        if parts.has_no_effect(value):
            return "no effect on a result"
        if not self._is_users(kind.__module__) and callable(value):
            wrapped = inspect.getattr_static(value, "__wrapped__", None)
            if isinstance(wrapped, FunctionType):  # by lru_cache, or a just-in-time compiler
                return kind, wrapped
        # A user's class may leave out of its pickle what it cannot store.
        attributes = getattr(value, "__dict__", None) if self._is_users(kind.__module__) else None
        return kind, parts.as_pickled(value), attributes

    def _function(self, function: FunctionType) -> object:
        """A library's function counts by its name, and any other by its code and what it holds."""
        name = function.__module__, function.__qualname__
        home = function.__globals__.get("__name__")  # a decorator's wrapper has a borrowed name
        self._survey.modules.add(str(home))
        in_a_library = not (self._is_users(home) or self._is_users(function.__module__))
        if in_a_library and is_importable(function):
            return name
        self._note_as_variable(function)
        closure = [parts.of_cell(cell) for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        outside = self._outside(function) if self._is_users(home) else None
        return name, function.__code__, defaults, closure, vars(function), outside

    def _outside(self, function: FunctionType) -> object:
        """The globals, modules, environment variables and random state that a function reads."""
        reads, namespace = reads_of(function.__code__), function.__globals__
        paths = reads.paths
        if reads.any_global:
            paths = [(name,) for name in _global_names(namespace)]
        package = namespace.get("__package__")
        as_relative = [f"{package}.{name}".rstrip(".") for name in reads.imports]
        imported = [sys.modules.get(name) for name in as_relative + reads.imports]
        return (
            [self._variable(namespace, *path) for path in paths],
            [module for module in imported if module and self._is_users(module.__name__)],
            _environment_read_by(function, paths) if reads.environment else [],
            (random.getstate(), np.random.get_state()) if reads.random_numbers else None,
        )

    def _variable(self, namespace: dict[str, Any], name: str, *attributes: str) -> object:
        """A global's value. Of a module, only the attribute that the code names is taken."""
        if name not in namespace:
            return None
        value, module = namespace[name], namespace.get("__name__", "")
        if getattr(sys.modules.get(module), "__dict__", None) is namespace:
            self._survey.variables[module, name] = value
        if attributes and isinstance(value, ModuleType) and self._may_be_set(value, attributes[0]):
            return self._variable(vars(value), *attributes)
        return name, value

    def _may_be_set(self, module: ModuleType, name: str) -> bool:
        """Whether a script may set that attribute: any of the user's, or a library's plain data."""
        if name not in vars(module) or is_foundation(module.__name__):
            return False
        return self._is_users(module.__name__) or type(vars(module)[name]) in (*_ATOMS, np.ndarray)

    def _module(self, module: ModuleType) -> object:
        """A library's module counts by its name, and the user's by all of its variables."""
        if not self._is_users(module.__name__):
            return module.__name__
        namespace = vars(module)
        variables = [self._variable(namespace, name) for name in _global_names(namespace)]
        return module.__name__, variables

    def _class(self, cls: type) -> object:
        """A library's class counts by its name, and any other by its bases and members."""
        if cls.__flags__ & _IMMUTABLE_TYPE:
            return repr(cls)
        self._survey.modules.update(str(base.__module__) for base in cls.__mro__)
        name = cls.__module__, cls.__qualname__
        has_code = any(isinstance(member, FunctionType) for member in vars(cls).values())
        if not self._is_users(cls.__module__) and (is_importable(cls) or not has_code):
            return name
        members = parts.written_members(cls)
        address = self._note_as_variable(cls)
        if address:
            self._survey.variables |= {(*address, key): member for key, member in members.items()}
        return name, cls.__bases__, members

    def _note_as_variable(self, code: FunctionType | type) -> Address | None:
        """Count a function or a class among the variables, if it lies directly in its module."""
        if "." in code.__qualname__ or not is_importable(code):
            return None
        address = code.__module__, code.__qualname__
        self._survey.variables[address] = code
        return address

    def _is_users(self, module: str | None) -> bool:
        """Whether a module's code may change, so that its name does not say enough."""
        if package_of(module) in self._packages:
            return not is_foundation(module)
        return not is_installed(module)


class _ShallowWalk(_Walk):
    """A walk that stops at globals, modules and classes, each of which is a variable itself."""

    def _outside(self, function: FunctionType) -> object:
        return None

    def _module(self, module: ModuleType) -> object:
        return module.__name__

    def _class(self, cls: type) -> object:
        return (cls.__module__, cls.__qualname__) if is_importable(cls) else super()._class(cls)


class _LastingWalk(_ShallowWalk):
    """A walk through settings alone. Stored files hold its results, which must never change."""

    lasting = True

    def _function(self, function: FunctionType) -> object:
        return function.__qualname__

    def _class(self, cls: type) -> object:
        return cls.__qualname__

    def _digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) is float and value.is_integer():  # a config may give 1 for 1.0
            value = int(value)
        return super()._digest(value)

    def _instance(self, value: Any) -> object:
        kind = type(value)
        if isinstance(value, tuple):  # a named tuple counts as a plain one
            return list(value)
        has_arguments = _is_scorestab_class(kind) or not is_foundation(kind.__module__)
        if hasattr(kind, "__fingerprint__") or not has_arguments:
            return super()._instance(value)
        return kind, self._arguments(value)

    def _arguments(self, value: object) -> dict[str, object]:
        """The arguments of an object's constructor, as its attributes of the same names hold them.

        Those at their default are left out, so that a later version can add an argument.
        """
        try:
            parameters = inspect.signature(type(value)).parameters
        except ValueError:  # compiled code
            return {}
        return {
            name: getattr(value, name)
            for name in sorted(parameters)
            if hasattr(value, name)
            and self._digest(getattr(value, name)) != self._digest(_default(type(value), name))
        }


def _default(cls: type, argument: str) -> object:
    """The default of a constructor's argument, also where a dataclass makes it by a factory."""
    declared = getattr(cls, "__dataclass_fields__", {}).get(argument)
    if declared and callable(declared.default_factory):
        return declared.default_factory()
    return inspect.signature(cls).parameters[argument].default


def _is_scorestab_class(cls: type) -> bool:
    return package_of(cls.__module__) == "scorestab"


def _global_names(namespace: dict[str, Any]) -> list[str]:
    """The names in a module, without Python's own. It is copied, since a thread may add to it."""
    return [name for name in list(namespace) if not name.startswith("__")]


def _environment_read_by(function: FunctionType, paths: list[tuple[str, ...]]) -> list[str | None]:
    """The values of the environment variables that a function may be naming.

    A name may stand in its code, in one of the globals at `paths`, in a default or in its closure.
    """
    held = [function.__globals__.get(name) for name, *_ in paths]
    held += function.__defaults__ or ()
    for cell in function.__closure__ or ():
        held += parts.of_cell(cell)
    texts = reads_of(function.__code__).texts + [x for x in held if isinstance(x, str)]
    return [os.environ.get(text) for text in texts if text.isidentifier()]
