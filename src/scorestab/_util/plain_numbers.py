"""Settings that come out of NumPy, as Python's own numbers and lists.

NumPy's numbers are no `int` or `float` to `isinstance` or to JSON, and a float32 would lower the
precision of whatever is worked out from it.
"""

import inspect
import re
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np


def plain(value: Any) -> Any:
    """Replace NumPy's numbers by Python's and arrays by lists, also within containers."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {key: plain(item) for key, item in value.items()}
    return value


class PlainSettings:
    """A base for dataclasses whose numbers, and lists of numbers, may be given as NumPy's.

    It converts only the fields that scorestab declares. Those of a user's subclass stay as given.
    """

    if not TYPE_CHECKING:  # or else a type checker would allow any attribute

        def __setattr__(self, name: str, value: Any) -> None:
            annotation = _annotations(type(self)).get(name)
            super().__setattr__(name, _as_declared(value, annotation))


def _as_declared(value: Any, annotation: str | None) -> Any:
    """Convert a value to the plain type that its field declares, unless that allows arrays."""
    if annotation is None or re.search(r"\b(Any|ndarray|Tensor)\b", annotation):
        return value
    if not isinstance(value, np.ndarray) or value.ndim == 0:
        return plain(value)
    if "tuple" in annotation and "list" not in annotation:
        return tuple(plain(value))
    return plain(value) if re.search("list|Sequence|Collection", annotation) else value


@cache
def _annotations(cls: type) -> dict[str, str | None]:
    """The annotation of each field as text, or None where the user's class declares the field."""
    return {
        name: str(annotation) if base.__module__.startswith("scorestab.") else None
        for base in reversed(cls.__mro__)
        for name, annotation in inspect.get_annotations(base).items()
    }
