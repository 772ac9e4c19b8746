"""The parts of those kinds of object that every walk takes apart in the same way.

An object's parts are simpler values, which together decide what it is.
"""

import copyreg
import io
import sys
import threading
import weakref
from functools import cached_property
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_SLOTS = (GetSetDescriptorType, MemberDescriptorType)
_WRAPPERS = (MethodType, staticmethod, classmethod, property, cached_property, weakref.ref)
_PICKLE_PROTOCOL = 4  # stated, so that a fingerprint does not follow Python's default


def is_wrapper(value: object) -> bool:
    """Whether an object only binds, or points to, a function or another object."""
    if isinstance(value, BuiltinFunctionType):
        return not isinstance(value.__self__, ModuleType | None)
    return isinstance(value, _WRAPPERS)


def of_wrapper(wrapper: Any) -> object:
    """What a method, a property or a weak reference leads to."""
    match wrapper:
        case MethodType():
            return wrapper.__func__, wrapper.__self__
        case BuiltinFunctionType():
            return wrapper.__name__, wrapper.__self__
        case staticmethod() | classmethod():
            return type(wrapper), wrapper.__func__
        case property():
            return wrapper.fget, wrapper.fset
        case cached_property():
            return wrapper.func
    return wrapper()


def of_numerical_object(value: Any) -> tuple[object, ...] | None:
    """The parts of a tensor or of one of SciPy's sparse objects, or None for anything else.

    Their pickles are no guide to them.
    """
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


def as_pickled(value: Any) -> object:
    """The parts from which pickle would make an object again, which C code can show too."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    if isinstance(reduced, str):  # the name of a global
        return getattr(value, "__module__", None), reduced
    constructor_and_state, item_iterators = reduced[:3], reduced[3:5]
    return constructor_and_state, [list(items or ()) for items in item_iterators]


def of_scorestab_object(value: Any) -> dict[str, object]:
    """The attributes of one of scorestab's objects, without those that merely cache others."""
    attributes = {
        name: attribute
        for name, attribute in sorted(vars(value).items())
        if not isinstance(getattr(type(value), name, None), cached_property)
    }
    torch = sys.modules.get("torch")
    if not (torch and isinstance(value, torch.nn.Module)):
        return attributes
    # A network's mode and hooks change no answer.
    public = {
        name: attribute
        for name, attribute in attributes.items()
        if not name.startswith("_") and name != "training"
    }
    return public | dict(value.named_parameters()) | dict(value.named_buffers())


def of_code(code: CodeType) -> object:
    """What a code object does, without its place in a file."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_names, code.co_varnames, code.co_freevars
    return code.co_code, code.co_exceptiontable, code.co_consts, names, counts


def of_cell(cell: CellType) -> list[object]:
    """The value of a closure's variable as a list, which is empty until it has been assigned."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def written_members(cls: type) -> dict[str, object]:
    """The members of a class that are its author's, and not Python's own bookkeeping."""

    def is_written(name: str, member: object) -> bool:
        if name.startswith("__") and name.endswith("__"):
            return isinstance(member, FunctionType | staticmethod | classmethod)
        return name != "_abc_impl" and not isinstance(member, _SLOTS)

    return {name: member for name, member in vars(cls).items() if is_written(name, member)}


def has_no_effect(value: object) -> bool:
    """Whether an object is a lock or a stream of output, neither of which can change a result."""
    if isinstance(value, io.TextIOBase):
        return value.closed or not value.readable()
    return isinstance(value, _LOCKS)
