"""Dataclasses as dictionaries and lists, and back again, for results.json and the journal."""

import math
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints


def to_plain(value: Any) -> Any:
    """The value with every dataclass in it made a dictionary, and every tuple a list."""
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return value


def from_plain(kind: Any, plain: Any) -> Any:
    """Rebuild a value of the type `kind` from what `to_plain` made of it.

    Of a union of dataclasses, the first that has a field for each of the dictionary's keys is
    built. A `float` that is None becomes NaN, since strict JSON writes NaN as null.
    """
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType and all(map(is_dataclass, arguments)):
        return from_plain(_with_these_fields(arguments, set(plain)), plain)
    if origin is dict:
        _, item_kind = arguments
        return {key: from_plain(item_kind, item) for key, item in plain.items()}
    if origin is list:
        (item_kind,) = arguments
        return [from_plain(item_kind, item) for item in plain]
    if isinstance(kind, type) and is_dataclass(kind):
        kinds = get_type_hints(kind)
        return kind(**{name: from_plain(kinds[name], item) for name, item in plain.items()})
    if kind is float and plain is None:
        return math.nan
    return plain


def _with_these_fields(classes: tuple[type, ...], names: set[str]) -> type:
    for cls in classes:
        if {field.name for field in fields(cls)} >= names:
            return cls
    raise TypeError(f"None of {classes} has the fields {sorted(names)}.")
