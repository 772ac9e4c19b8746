"""The arguments of `scorestab.fit`, which a config may also have as keys at its top level."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields
from os import PathLike
from typing import Any

import numpy as np

from scorestab.core.scheme import Scheme
from scorestab.errors import InputError
from scorestab.fitting.config.imports import import_class
from scorestab.fitting.config.meshes import TRAINING_KEY, names_a_mesh
from scorestab.grid import Domain
from scorestab.initial import InitialCondition
from scorestab.initial.from_user import DrawnBy, Listed
from scorestab.integrators import Function, Integrator

FULL_KEYS = {
    "step": "integrator",
    "grid": "problem.grid",
    "dt": "problem.dt",
    "equation": "problem.equation",
    "until": "data.times",
    "initial": "data.initial",
    "reference": "data.reference",
    "solutions": "data.path",
    "frame_dt": "data.frame_dt",
    "train_on": "data.train_points",
}
"""The dotted key for which each short key stands."""

IN_MEMORY_KEY = "data._in_memory"
"""The key of solutions that are an array or an xarray object, rather than a path."""


def defaults_for(content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The configs that go ahead of all others for this one: a NumPy step expects float64."""
    step = content.get("step")
    is_numpy = _is_function(step) or isinstance(step, Function)
    return [{"problem": {"precision": "float64"}}] if is_numpy else []


def expanded(content: Mapping[str, Any]) -> dict[str, Any]:
    """The config with each short key moved to its place in a section."""
    if "initial" in content and "solutions" in content:
        raise InputError("Give `initial` or `solutions`, not both.")
    if "initial" in content and "frame_dt" in content:
        raise InputError("frame_dt is the time between the frames of `solutions`. Leave it out.")
    config = {key: value for key, value in content.items() if key not in FULL_KEYS}
    for short_key, full_key in FULL_KEYS.items():
        if short_key not in content:
            continue
        value = content[short_key]
        if short_key in _CONVERSIONS:
            value = _CONVERSIONS[short_key](value)
        _put(config, _key_by_value(short_key, value) or full_key, value, short_key)
    if "initial" in content:
        config["data"].setdefault("path", None)  # or else an earlier config's solutions would win
    return config


def _key_by_value(short_key: str, value: Any) -> str | None:
    """The dotted key for a value that does not go under the one in `FULL_KEYS`."""
    if short_key == "solutions" and not isinstance(value, str):
        return IN_MEMORY_KEY
    if short_key == "train_on" and names_a_mesh(value):
        return TRAINING_KEY
    return None


def _put(config: dict[str, Any], full_key: str, value: Any, short_key: str) -> None:
    """Set `full_key` to the value that `short_key` had, unless the config gives both."""
    section, _, key = full_key.rpartition(".")
    if section:
        config[section] = dict(config.get(section) or {})  # a copy, since it is the caller's
        config = config[section]
    if key in config:
        raise InputError(f"`{short_key}` and `{full_key}` are one setting. Give one of them.")
    config[key] = value


def _is_function(value: Any) -> bool:
    """Whether `value` is a function, or the import path of one, rather than a component."""
    if isinstance(value, str):
        return "." in value and ":" not in value and not isinstance(import_class(value), type)
    return callable(value) and not isinstance(value, Integrator | InitialCondition)


def _integrator(step: Any) -> Any:
    """The `integrator` for a `step`, which may be a bare function or the import path of one."""
    if isinstance(step, type) and issubclass(step, Integrator):
        raise InputError(f"`step` takes an instance, as in {step.__name__}(), not the class.")
    if _is_function(step):
        if isinstance(step, str):
            return {"class_path": "Function", "init_args": {"step": step}}
        return Function(step=step)
    if not isinstance(step, Integrator | str | Mapping):
        raise InputError(f"`step` takes a function or an Integrator, not a {type(step).__name__}.")
    return step


def _grid(grid: Any) -> Any:
    """The `problem.grid` for a `grid`, which may be just its numbers of points or its file."""
    if isinstance(grid, Domain | Mapping):
        return grid
    if isinstance(grid, str | PathLike):
        return {"mesh": grid}
    with suppress(ValueError):  # such as a mesh's two arrays, which make no single one
        if np.asarray(grid).dtype.kind == "i":
            return {"points": grid}
    raise InputError(
        "`grid` takes a scorestab.Grid, such as Grid(64, length=2.0), or a "
        "scorestab.Mesh(points, cells)."
    )


def _initial_condition(initial: Any) -> Any:
    """The `data.initial` for an `initial`, which may be a function or an array of states."""
    if isinstance(initial, type) and issubclass(initial, InitialCondition):
        raise InputError(f"`initial` takes an instance, as in {initial.__name__}(), not the class.")
    if _is_function(initial):
        if isinstance(initial, str):
            class_path = f"{DrawnBy.__module__}.{DrawnBy.__name__}"
            return {"class_path": class_path, "init_args": {"function": initial}}
        return DrawnBy(function=initial)
    return initial if isinstance(initial, InitialCondition | str | Mapping) else Listed(initial)


def _reference(reference: Any) -> Any:
    """The `data.reference` for a `reference`, which may be a scheme, or have its own `step`."""
    if isinstance(reference, Scheme):
        return {field.name: getattr(reference, field.name) for field in fields(reference)}
    if not isinstance(reference, Mapping):
        raise InputError('`reference` takes a mapping, such as {"refine": 8, "dt": 0.02}.')
    settings = dict(reference)
    if "step" in settings:
        settings["integrator"] = _integrator(settings.pop("step"))
    return settings


_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "step": _integrator,
    "grid": _grid,
    "until": lambda until: until if np.ndim(until) else [until],
    "initial": _initial_condition,
    "reference": _reference,
    "solutions": lambda source: str(source) if isinstance(source, PathLike) else source,
}
