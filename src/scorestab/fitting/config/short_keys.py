"""The arguments of `scorestab.fit`, which a config may also have as keys at its top level."""

from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from typing import Any

import numpy as np

from scorestab.core.scheme import Scheme
from scorestab.errors import InputError
from scorestab.fitting.config.yaml_files import import_class
from scorestab.grid import Grid
from scorestab.initial import InitialCondition
from scorestab.initial.from_user import DrawnBy, Listed
from scorestab.integrators import Function, Integrator

PLACES = {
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
IN_MEMORY = "data._in_memory"


def defaults_for(content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Configs that go ahead of all others: a NumPy step expects double precision."""
    step = content.get("step")
    is_numpy = _is_function(step) or isinstance(step, Function)
    return [{"problem": {"precision": "float64"}}] if is_numpy else []


def expanded(content: Mapping[str, Any]) -> dict[str, Any]:
    """The config with each short key moved to its place in a section."""
    if "initial" in content and "solutions" in content:
        raise InputError("Give `initial` or `solutions`, not both.")
    if "initial" in content and "frame_dt" in content:
        raise InputError("frame_dt is the time between the frames of `solutions`. Leave it out.")
    config = {key: value for key, value in content.items() if key not in PLACES}
    for name in PLACES.keys() & content.keys():
        place, value = PLACES[name], _CONVERSIONS.get(name, lambda x: x)(content[name])
        if name == "solutions" and not isinstance(value, str):
            place = IN_MEMORY
        _put(config, place, value, name)
    if "initial" in content:
        config["data"].setdefault("path", None)  # or else an earlier config's solutions would win
    return config


def _put(config: dict[str, Any], place: str, value: Any, name: str) -> None:
    section, _, key = place.rpartition(".")
    if section:
        config[section] = dict(config.get(section) or {})  # a copy, since it is the caller's
        config = config[section]
    if key in config:
        raise InputError(f"`{name}` and `{place}` are one setting. Give one of them.")
    config[key] = value


def _is_function(value: Any) -> bool:
    """Whether it is a function, or the import path of one, rather than a component."""
    if isinstance(value, str):
        return "." in value and ":" not in value and not isinstance(import_class(value), type)
    return callable(value) and not isinstance(value, Integrator | InitialCondition)


def _integrator(step: Any) -> Any:
    if isinstance(step, type) and issubclass(step, Integrator):
        raise InputError(f"`step` takes an instance, as in {step.__name__}(), not the class.")
    if _is_function(step):
        is_named = isinstance(step, str)
        return (
            {"class_path": "Function", "init_args": {"step": step}}
            if is_named
            else Function(step=step)
        )
    if not isinstance(step, Integrator | str | Mapping):
        raise InputError(f"`step` takes a function or an Integrator, not a {type(step).__name__}.")
    return step


def _grid(grid: Any) -> Any:
    if isinstance(grid, Grid | Mapping):
        return grid
    if np.asarray(grid).dtype.kind != "i":
        raise InputError("`grid` takes a scorestab.Grid, such as Grid(64, length=2.0).")
    return {"points": grid}


def _family(initial: Any) -> Any:
    if isinstance(initial, type) and issubclass(initial, InitialCondition):
        raise InputError(f"`initial` takes an instance, as in {initial.__name__}(), not the class.")
    if _is_function(initial):
        is_named = isinstance(initial, str)
        spec = {"class_path": f"{DrawnBy.__module__}.DrawnBy", "init_args": {"function": initial}}
        return spec if is_named else DrawnBy(function=initial)
    return initial if isinstance(initial, InitialCondition | str | Mapping) else Listed(initial)


def _reference(reference: Any) -> Any:
    if isinstance(reference, Scheme):
        return {field.name: getattr(reference, field.name) for field in fields(reference)}
    if not isinstance(reference, Mapping):
        raise InputError('`reference` takes a mapping, such as {"refine": 8, "dt": 0.02}.')
    settings = dict(reference)
    if "step" in settings:
        settings["integrator"] = _integrator(settings.pop("step"))
    return settings


def _training_grid(train_on: Any) -> Any:
    is_list_of_grids = isinstance(train_on, list | tuple) and not all(
        isinstance(n, int) for n in train_on
    )
    if is_list_of_grids and len(train_on) > 1:
        raise InputError("train_on takes one grid. Training on several is not supported.")
    return train_on[0] if is_list_of_grids else train_on


_CONVERSIONS: dict[str, Any] = {
    "step": _integrator,
    "grid": _grid,
    "until": lambda until: until if np.ndim(until) else [until],
    "initial": _family,
    "reference": _reference,
    "solutions": lambda source: str(source) if isinstance(source, PathLike) else source,
    "train_on": _training_grid,
}
