"""A hash of all that can be seen of an object: its data, its code, and what that code reads."""

import copyreg
import hashlib
import inspect
import io
import os
import random
import sys
import threading
import uuid
import weakref
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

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
_WITHOUT_EFFECT = (type(threading.Lock()), type(threading.RLock()))
_SLOTS = (GetSetDescriptorType, MemberDescriptorType)
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C
_PICKLE_PROTOCOL = 4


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


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


class _Walk:
    """Each method for a kind of object returns its parts: simpler values, which decide what it is.

    A class of ours may state its own parts, in a method `__fingerprint__(lasting)`.
    """

    lasting = False

    def __init__(self, packages: Collection[str] = ()) -> None:
        self._packages, self._survey = packages, Survey()
        # By id. Each value is held too, so that its id cannot pass to another object.
        self._visited: dict[int, tuple[object, str]] = {}

    def through(self, value: object) -> Survey:
        try:
            self._survey.digest = _hashed(self._digest(value))
        except RecursionError:
            self._survey.digest = self._survey.token
            self._survey.unseen[self._survey.token] = "deeply nested object"
        return self._survey

    def _digest(self, value: Any) -> str:
        if type(value) in _ATOMS:
            return repr(value)
        if id(value) not in self._visited:
            # This stands for the value wherever one of its own parts leads back to it.
            self._visited[id(value)] = value, f"<visit {len(self._visited)}>"
            self._visited[id(value)] = value, self._first_digest(value)
        return self._visited[id(value)][1]

    def _first_digest(self, value: Any) -> str:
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
            parts = self._parts(value)
        except RecursionError:
            raise
        except Exception:  # other people's objects, which may refuse to be read in any way
            self._survey.unseen[uuid.uuid4().hex] = kind.__qualname__
            parts = kind.__qualname__
        return _hashed("parts", self._digest(parts))

    def _parts(self, value: Any) -> object:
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
                return _instructions(value)
            case MethodType():
                return value.__func__, value.__self__
            case BuiltinFunctionType() if not isinstance(value.__self__, ModuleType | None):
                return value.__name__, value.__self__
            case staticmethod() | classmethod():
                return type(value), value.__func__
            case property():
                return value.fget, value.fset
            case cached_property():
                return value.func
            case weakref.ref():
                return value()
        return _numerical_parts(value) or self._instance(value)

    def _instance(self, value: Any) -> object:
        kind = type(value)
        if hasattr(kind, "__fingerprint__"):
            return kind, value.__fingerprint__(self.lasting)
        if hasattr(kind, "_fingerprinted"):  # TRANSITION
            return kind, value._fingerprinted(self.lasting)
        if _is_ours(kind) and hasattr(value, "__dict__"):
            return kind, _settings_of_ours(value)
        if isinstance(value, _WITHOUT_EFFECT) or _is_output(value):
            return "no effect on a result"
        if not self._is_users(kind.__module__) and callable(value):
            wrapped = inspect.getattr_static(value, "__wrapped__", None)
            if isinstance(wrapped, FunctionType):  # by lru_cache, or a just-in-time compiler
                return kind, wrapped
        # A user's class may leave out of its pickle what it cannot store.
        attributes = getattr(value, "__dict__", None) if self._is_users(kind.__module__) else None
        return kind, _as_pickled(value), attributes

    def _function(self, function: FunctionType) -> object:
        name = function.__module__, function.__qualname__
        home = function.__globals__.get("__name__")  # a decorator's wrapper has a borrowed name
        self._survey.modules.add(str(home))
        if not self._is_users(home) and not self._is_users(name[0]) and is_importable(function):
            return name
        self._note(function)
        closure = [_content(cell) for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        outside = self._outside(function) if self._is_users(home) else None
        return name, function.__code__, defaults, closure, vars(function), outside

    def _outside(self, function: FunctionType) -> object:
        """The globals, modules and environment variables that a function reads."""
        reads, namespace = reads_of(function.__code__), function.__globals__
        paths = [(name,) for name in _names(namespace)] if reads.any_global else reads.paths
        package = namespace.get("__package__")
        imports = [f"{package}.{name}".rstrip(".") for name in reads.imports] + reads.imports
        imported = [sys.modules.get(name) for name in imports]
        # The name of an environment variable may stand in the code, or in any value that it holds.
        held = [namespace.get(path[0]) for path in paths] + list(function.__defaults__ or ())
        held += [value for cell in function.__closure__ or () for value in _content(cell)]
        texts = [*reads.texts, *(value for value in held if isinstance(value, str))]
        return (
            [self._variable(namespace, *path) for path in paths],
            [module for module in imported if module and self._is_users(module.__name__)],
            [os.environ.get(text) for text in texts if reads.environment and text.isidentifier()],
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
        if not self._is_users(module.__name__):
            return module.__name__
        return module.__name__, [self._variable(vars(module), n) for n in _names(vars(module))]

    def _class(self, cls: type) -> object:
        if cls.__flags__ & _IMMUTABLE_TYPE:
            return repr(cls)
        self._survey.modules.update(str(base.__module__) for base in cls.__mro__)
        name = cls.__module__, cls.__qualname__
        has_code = any(isinstance(member, FunctionType) for member in vars(cls).values())
        if not self._is_users(cls.__module__) and (is_importable(cls) or not has_code):
            return name
        members = {key: member for key, member in vars(cls).items() if _is_written(key, member)}
        if address := self._note(cls):
            self._survey.variables |= {(*address, key): member for key, member in members.items()}
        return name, cls.__bases__, members

    def _note(self, code: FunctionType | type) -> Address | None:
        """Count a function or a class among the variables, if it lies directly in its module."""
        if "." in code.__qualname__ or not is_importable(code):
            return None
        address = code.__module__, code.__qualname__
        self._survey.variables[address] = code
        return address

    def _is_users(self, module: str | None) -> bool:
        if package_of(module) in self._packages:
            return not is_foundation(module)
        return not is_installed(module)


class _ShallowWalk(_Walk):
    """Stops at whatever is a variable of its own."""

    def _outside(self, function: FunctionType) -> object:
        return None

    def _module(self, module: ModuleType) -> object:
        return module.__name__

    def _class(self, cls: type) -> object:
        return (cls.__module__, cls.__qualname__) if is_importable(cls) else super()._class(cls)


class _LastingWalk(_ShallowWalk):
    """Stored files hold its results, so these must never change."""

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
        if isinstance(value, tuple):
            return list(value)
        has_arguments = _is_ours(kind) or not is_foundation(kind.__module__)
        if hasattr(kind, "_fingerprinted"):  # TRANSITION
            return super()._instance(value)
        if hasattr(kind, "__fingerprint__") or not has_arguments:
            return super()._instance(value)
        return kind, self._arguments(value)

    def _arguments(self, value: object) -> dict[str, object]:
        """Leaving out the defaults lets a later version add an argument."""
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
    declared = getattr(cls, "__dataclass_fields__", {}).get(argument)
    if declared and callable(declared.default_factory):
        return declared.default_factory()
    return inspect.signature(cls).parameters[argument].default


def _is_ours(cls: type) -> bool:
    return package_of(cls.__module__) == "scorestab"


def _numerical_parts(value: Any) -> tuple[object, ...] | None:
    """The parts of a tensor or of SciPy's sparse objects, whose pickles are no guide to them."""
    # An object of a library can exist only once that has been imported.
    torch, sparse = sys.modules.get("torch"), sys.modules.get("scipy.sparse")
    if torch and isinstance(value, torch.Tensor) and value.layout == torch.strided:
        if value.is_meta:
            return "tensor", str(value.dtype), list(value.shape)
        flat = value.detach().resolve_conj().resolve_neg().cpu().flatten()
        content = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy()
        return "tensor", str(value.dtype), list(value.shape), content
    if sparse and sparse.issparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()  # which also sorts them, as SciPy may do in place at any time
        return type(value), entries.shape, np.array(entries.coords, np.int64), entries.data
    linalg = sys.modules.get("scipy.sparse.linalg")
    if linalg and isinstance(value, linalg.SuperLU):
        return value.L, value.U, value.perm_r, value.perm_c
    return None


def _as_pickled(value: Any) -> object:
    """The parts from which pickle would make the object again, which C code can show too."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):
        return getattr(value, "__module__", None), reduced
    return reduced[:3], [list(items or ()) for items in reduced[3:5]]


def _settings_of_ours(value: Any) -> dict[str, object]:
    """An object's attributes, without those that merely cache others."""
    settings = {
        name: setting
        for name, setting in sorted(vars(value).items())
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.nn.Module):  # whose mode and hooks change no answer
        public = {name: x for name, x in settings.items() if name[0] != "_" and name != "training"}
        return public | dict(value.named_parameters()) | dict(value.named_buffers())
    return settings


def _instructions(code: CodeType) -> object:
    """What a code object does, without its place in a file."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars
    return code.co_code, code.co_exceptiontable, code.co_consts, names, counts


def _content(cell: CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:  # a variable that has not been assigned yet
        return []


def _is_output(value: object) -> bool:
    return isinstance(value, io.TextIOBase) and (value.closed or not value.readable())


def _names(namespace: dict[str, Any]) -> list[str]:
    return [name for name in list(namespace) if not name.startswith("__")]


def _is_written(name: str, member: object) -> bool:
    """Whether a member of a class is its author's, and not Python's own bookkeeping."""
    if name.startswith("__") and name.endswith("__"):
        return isinstance(member, FunctionType | staticmethod | classmethod)
    return name != "_abc_impl" and not isinstance(member, _SLOTS)
