"""A component's arguments as JSON, and back. What JSON lacks is tagged with its type."""

import inspect
import math
import typing
from collections.abc import Callable
from dataclasses import is_dataclass
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from pathlib import Path, PurePath
from types import UnionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

TAG = "__type__"
"""The key under which a tagged value names its type. Its content is under "value"."""
CODE = "code"
"""The type of a value that is only named, and is never loaded."""

# The tagged types whose content is their text, their items, or their start, stop and step.
_TEXTS: dict[str, type] = {"complex": complex, "Decimal": Decimal, "Fraction": Fraction}
_COLLECTIONS: dict[str, type] = {"set": set, "frozenset": frozenset, "bytes": bytes}
_SPANS: dict[str, type] = {"range": range, "slice": slice}
_LARGEST_ARRAY = 2**20  # some 20 MB as text, and safetensors refuses a header of over 100 MB


def encode(value: Any, describe: Callable[[Any], Any]) -> Any:
    """Turn a value into what JSON can hold. A function leaves only its name.

    Args:
        value: An argument of a component.
        describe: Gives the spec of an object whose type is none of those known here.
    """
    encode_item = partial(encode, describe=describe)
    if isinstance(value, Enum):
        return encode_item(value.value)
    if isinstance(value, np.longdouble):  # whose `item` is itself
        return float(value)
    if isinstance(value, np.generic):
        return encode_item(value.item())
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [encode_item(item) for item in value]
    if isinstance(value, dict) and all(type(key) is str and key != TAG for key in value):
        return {key: encode_item(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | Tensor):
        return _encode_array(value, encode_item)
    tagged = _type_and_content(value)
    if tagged is None:
        return describe(value)
    kind, content = tagged
    return {TAG: kind, "value": encode_item(content)}


def _encode_array(array: np.ndarray | Tensor, encode_item: Callable[[Any], Any]) -> dict[str, Any]:
    if math.prod(array.shape) > _LARGEST_ARRAY:
        return named_only(array)
    return {
        TAG: "Tensor" if isinstance(array, Tensor) else "ndarray",
        "value": encode_item(array.reshape(-1).tolist()),
        "dtype": str(array.dtype).removeprefix("torch."),
        "shape": list(array.shape),
    }


def _type_and_content(value: Any) -> tuple[str, Any] | None:
    """The tag of a value that JSON lacks, and simpler values that stand for it, if it has a tag."""
    kind = type(value).__name__
    if isinstance(value, dict):
        return "dict", list(value.items())
    if isinstance(value, torch.dtype):
        return "dtype", str(value).removeprefix("torch.")
    if isinstance(value, PurePath):
        return "Path", str(value)
    if type(value) in _TEXTS.values():
        return kind, str(value)
    if type(value) in _COLLECTIONS.values():
        return kind, list(value) if isinstance(value, bytes) else sorted(value, key=repr)
    if isinstance(value, range | slice):
        return kind, [value.start, value.stop, value.step]
    if isinstance(value, partial):
        return CODE, [value.func, value.args, value.keywords]
    if callable(value) and not is_dataclass(type(value)):
        named = value if hasattr(value, "__name__") else type(value)
        return CODE, f"{getattr(named, '__module__', '')}.{named.__name__}"
    return None


def named_only(value: object) -> dict[str, str]:
    """The stand-in for a value that cannot be stored. Like a function, it is never loaded."""
    return {TAG: CODE, "value": f"{type(value).__module__}.{type(value).__name__}"}


def decode(value: Any, hint: Any, build: Callable[[Any, list[Any]], Any]) -> Any:
    """Undo `encode`.

    Args:
        value: What was read from JSON.
        hint: The argument's annotation, which tells a tuple from a list and an enum from its value.
        build: Makes a nested object from its spec and the types that the annotation allows.
    """
    types, item_hint = _read_annotation(hint)
    decode_item = partial(decode, hint=item_hint, build=build)
    if isinstance(value, list):
        items = [decode_item(item) for item in value]
        return tuple(items) if tuple in types and list not in types else items
    if not isinstance(value, dict):
        return _as_enum_member(value, types)
    if set(value) == {"class_path", "init_args"}:
        return build(value, types)
    if TAG not in value:
        return {key: decode_item(item) for key, item in value.items()}
    return _decode_tagged(value, decode(value["value"], None, build))


def _read_annotation(hint: Any) -> tuple[list[Any], Any]:
    """The types that an annotation allows, and the annotation of a container's items, or None."""
    is_union = typing.get_origin(hint) in (typing.Union, UnionType)
    options = typing.get_args(hint) if is_union else (hint,)
    item_hint = None
    for option in options:
        for argument in typing.get_args(option):
            if argument is not ...:
                item_hint = argument  # the last, which for a mapping is that of its values
    return [typing.get_origin(option) or option for option in options], item_hint


def _as_enum_member(value: Any, types: list[Any]) -> Any:
    """The member with that value of any enum among `types`, or else the value itself."""
    for kind in types:
        if inspect.isclass(kind) and issubclass(kind, Enum):
            for member in kind:
                if member.value == value:
                    return member
    return value


def _decode_tagged(tagged: dict[str, Any], content: Any) -> Any:
    """Make a tagged value from its decoded content. An unknown tag, or code, raises KeyError."""
    kind = tagged[TAG]
    if kind == "dict":
        return {_hashable(key): item for key, item in content}
    if kind == "ndarray":
        return np.array(content, tagged["dtype"]).reshape(tagged["shape"])
    if kind == "Tensor":
        return torch.tensor(content, dtype=_dtype(tagged["dtype"])).reshape(tagged["shape"])
    if kind == "dtype":
        return _dtype(content)
    if kind == "Path":
        return Path(content)
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](map(_hashable, content))
    if kind in _SPANS:
        return _SPANS[kind](*content)
    return _TEXTS[kind](content)


def holds_code(value: Any) -> bool:
    """Whether any part of an encoded value is only named, so that it cannot be made again."""
    if isinstance(value, dict):
        return value.get(TAG) == CODE or holds_code(list(value.values()))
    return isinstance(value, list) and any(map(holds_code, value))


def _hashable(value: Any) -> Any:
    """Turn lists back into the tuples that they must have been, as keys or members of a set."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _dtype(name: str) -> torch.dtype:
    dtype = vars(torch).get(name)  # `getattr` could import one of torch's lazy modules
    if not isinstance(dtype, torch.dtype):
        raise ValueError(f"{name} is no dtype")
    return dtype
