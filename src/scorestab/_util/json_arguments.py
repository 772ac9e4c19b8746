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
from typing import Any

import numpy as np
import torch
from torch import Tensor

TAG = "__type__"
CODE = "code"
_TEXTS: dict[str, type] = {"complex": complex, "Decimal": Decimal, "Fraction": Fraction}
_COLLECTIONS: dict[str, type] = {"set": set, "frozenset": frozenset, "bytes": bytes}
_SPANS: dict[str, type] = {"range": range, "slice": slice}
_LARGEST_ARRAY = 2**20  # some 20 MB as text, and safetensors refuses a header of over 100 MB


def encode(value: Any, describe: Callable[[Any], Any]) -> Any:
    """`describe` takes any other object. A function leaves only its name, and is never loaded."""
    inner, kind = partial(encode, describe=describe), type(value).__name__
    if isinstance(value, Enum):
        return inner(value.value)
    if isinstance(value, np.longdouble):  # whose `item` is itself
        return float(value)
    if isinstance(value, np.generic):
        return inner(value.item())
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, dict) and all(type(key) is str and key != TAG for key in value):
        return {key: inner(item) for key, item in value.items()}
    if isinstance(value, dict):
        return {TAG: "dict", "value": inner(list(value.items()))}
    if isinstance(value, np.ndarray | Tensor):
        if math.prod(value.shape) > _LARGEST_ARRAY:
            return named_only(value)
        return {
            TAG: "Tensor" if isinstance(value, Tensor) else "ndarray",
            "value": inner(value.reshape(-1).tolist()),
            "dtype": str(value.dtype).removeprefix("torch."),
            "shape": list(value.shape),
        }
    if isinstance(value, torch.dtype):
        return {TAG: "dtype", "value": str(value).removeprefix("torch.")}
    if isinstance(value, PurePath):
        return {TAG: "Path", "value": str(value)}
    if type(value) in _TEXTS.values():
        return {TAG: kind, "value": str(value)}
    if type(value) in _COLLECTIONS.values():
        items = list(value) if isinstance(value, bytes) else sorted(value, key=repr)
        return {TAG: kind, "value": inner(items)}
    if isinstance(value, range | slice):
        return {TAG: kind, "value": [value.start, value.stop, value.step]}
    if isinstance(value, partial):
        return {TAG: CODE, "value": inner([value.func, value.args, value.keywords])}
    if callable(value) and not is_dataclass(type(value)):
        named = value if hasattr(value, "__name__") else type(value)
        return {TAG: CODE, "value": f"{getattr(named, '__module__', '')}.{named.__name__}"}
    return describe(value)


def named_only(value: object) -> dict[str, str]:
    """What stands for a value that cannot be stored. Like a function, it is never loaded."""
    return {TAG: CODE, "value": f"{type(value).__module__}.{type(value).__name__}"}


def decode(value: Any, hint: Any, build: Callable[[Any, list[Any]], Any]) -> Any:
    """The annotation `hint` tells a tuple from a list, and an enum from its value.

    `build` makes a nested object from its description and the types that the annotation allows.
    """
    options = typing.get_args(hint) if _is_union(hint) else (hint,)
    kinds = [typing.get_origin(option) or option for option in options]
    held = [item for option in options for item in typing.get_args(option) if item is not ...]
    inner = partial(decode, hint=held[-1] if held else None, build=build)
    if isinstance(value, list):
        return (tuple if tuple in kinds and list not in kinds else list)(map(inner, value))
    if not isinstance(value, dict):
        enums = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, Enum)]
        return next((m for enum in enums for m in enum if m.value == value), value)
    if set(value) == {"class_path", "init_args"}:
        return build(value, kinds)
    if TAG not in value:
        return {key: inner(item) for key, item in value.items()}
    kind, content = value[TAG], decode(value["value"], None, build)
    if kind == "dict":
        return {_hashable(key): item for key, item in content}
    if kind == "ndarray":
        return np.array(content, value["dtype"]).reshape(value["shape"])
    if kind == "Tensor":
        return torch.tensor(content, dtype=_dtype(value["dtype"])).reshape(value["shape"])
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](map(_hashable, content))
    if kind in _SPANS:
        return _SPANS[kind](*content)
    return _dtype(content) if kind == "dtype" else {"Path": Path, **_TEXTS}[kind](content)


def holds_code(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get(TAG) == CODE or holds_code(list(value.values()))
    return isinstance(value, list) and any(map(holds_code, value))


def _is_union(hint: Any) -> bool:
    return typing.get_origin(hint) in (typing.Union, type(int | str))


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _dtype(name: str) -> torch.dtype:
    if not isinstance(dtype := vars(torch).get(name), torch.dtype):
        raise ValueError(f"{name} is no dtype")
    return dtype
