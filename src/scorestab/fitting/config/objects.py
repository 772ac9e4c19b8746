"""Settings that are Python objects, which travel beside a config and are only named in it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, is_dataclass, replace
from functools import reduce
from os import PathLike
from typing import Any

import numpy as np
from jsonargparse import Namespace
from torchmetrics import Metric

from scorestab._util import registry
from scorestab.data.settings import Data
from scorestab.equations import Equation, Unknown
from scorestab.errors import InputError
from scorestab.fitting.choosing.choice import value_at, with_values
from scorestab.fitting.config.short_keys import IN_MEMORY
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Grid
from scorestab.initial import InitialCondition
from scorestab.integrators import Integrator
from scorestab.stabilizers import Stabilizer

Objects = dict[str, Any]
"""By dotted key."""

_COMPONENTS = (Equation, InitialCondition, Integrator, Stabilizer, Metric)
# Mappings whose keys are the user's own names, and which are therefore one setting each.
_WHOLE = ("data.cases", "data.fixed", "compare.methods", "ranges", IN_MEMORY)


def set_apart(content: Mapping[str, Any], objects: Objects, above: str = "") -> dict[str, Any]:
    """The part of a config that is plain data. The rest is moved into `objects`."""
    config: dict[str, Any] = {}
    for name, value in content.items():
        key = f"{above}{name}"
        objects.pop(key, None)  # a later config wins
        if key == "data.path":
            objects.pop(IN_MEMORY, None)
        is_component = isinstance(value, Mapping) and "class_path" in value
        if isinstance(value, Mapping) and not is_component and key not in _WHOLE:
            config[name] = set_apart(value, objects, f"{key}.")
        elif key != IN_MEMORY and _is_plain(value):
            config[name] = _as_plain(value)
        elif is_component:
            raise InputError(f"{key} mixes `class_path` with objects. Pass the component itself.")
        else:
            objects[key] = value
            config |= _stand_in(key, name, value)
    return config


def insert(objects: Objects, made: Namespace, stated: Collection[str], settings: Namespace) -> None:
    """Put `objects` in their places, and give an unknown equation its initial states' channels.

    Args:
        made: The sections of the config as objects, which this changes.
        stated: The dotted keys that the user gave.
        settings: The config as it was parsed, in which the channels are noted too.
    """
    sections: dict[str, Objects] = {}
    for key, value in objects.items():
        section, _, rest = key.partition(".")
        if rest and section != "trainer":
            sections.setdefault(section, {})[rest] = value
        else:
            made[key] = value
    changes = sections.pop("problem", {})
    grid, equation = (changes.get(key, getattr(made.problem, key)) for key in ("grid", "equation"))
    if isinstance(small := sections.get("data", {}).get("train_points"), Grid):
        sections["data"]["train_points"] = _training_points(small, grid)
    for section, values in sections.items():
        made[section] = with_values(made[section], values)

    if type(equation) is Unknown and "problem.equation.channels" not in stated:
        if field := _field_of(made.data, grid, equation):
            changes["equation"] = replace(equation, **field)
        for name, value in field.items():
            settings[f"problem.equation.init_args.{name}"] = value
    made["problem"] = with_values(made.problem, changes)


def _require_instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        given = "a class" if isinstance(value, type) else f"a {type(value).__name__}"
        raise InputError(f"`{name}` takes an instance of scorestab's {kind.__name__}, not {given}.")


def _training_points(small: Grid, grid: Grid) -> list[int]:
    spacings = zip(small.spacing, grid.spacing, strict=False)
    same_spacing = small.ndim == grid.ndim and all(math.isclose(*pair) for pair in spacings)
    alike = all(
        getattr(small, key) == getattr(grid, key) for key in ("sides", "centring", "origin")
    )
    if not (same_spacing and alike):
        raise InputError(
            f"train_on must have the spacing, {list(grid.spacing)}, the origin and the boundary of "
            "`grid`, and differ only in its number of points."
        )
    return list(small.points)


def _field_of(data: Data, grid: Grid, equation: Unknown) -> dict[str, Any]:
    """What the initial states say of the field, where that differs from the equation's default."""
    if data.supplied or data.initial is None or equation.channels > 1:
        return {}
    u0 = data.initial.sample(grid)
    field: dict[str, Any] = {"channels": u0.shape[1]} if u0.shape[1] > 1 else {}
    return field | ({"complex": True} if u0.is_complex() else {})


def record(config: dict[str, Any], values: Objects, experiment: Experiment) -> None:
    """Write into `config` what the experiment has for each key of `values`."""
    for key in values:
        *sections, name = key.split(".")
        if key != IN_MEMORY:
            value = values[key] if sections[:1] == ["trainer"] else value_at(experiment, key)
            reduce(lambda section, part: section[part], sections, config)[name] = described(value)


def described(value: Any) -> Any:
    """A setting as a config gives it. Code and arrays are only named."""
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, Mapping):
        return {name: described(item) for name, item in value.items()}
    if isinstance(value, Grid):
        return described(asdict(value))
    if isinstance(value, _COMPONENTS):
        return _with_import_paths(registry.describe_or_name(value))
    if is_dataclass(value):
        return described(vars(value))
    if value is None or isinstance(value, int | float | str):
        return value
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__}"


def _with_import_paths(spec: Any) -> Any:
    """A config names a function by its import path alone."""
    if isinstance(spec, list):
        return [_with_import_paths(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if spec.get("__type__") == "code":
        return spec["value"]
    return {key: _with_import_paths(item) for key, item in spec.items()}


def _stand_in(key: str, name: str, value: Any) -> dict[str, Any]:
    """What the parser is shown for an object, so that nothing is missing or left from before."""
    if key == "problem.grid":
        _require_instance(name, value, Grid)
        # Without its boundary values, whose number of channels is not yet known to be right.
        return {
            name: {"points": list(value.points), "length": 1, "origin": 0, "boundary": "periodic"}
        }
    if key == "problem.equation":
        _require_instance(name, value, Equation)
    stand_ins = {"integrator": "ForwardEuler", "problem.equation": "Unknown"}
    return {name: stand_ins[key]} if key in stand_ins else {}


def _is_plain(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_plain, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    scalars = int | float | str | PathLike | np.generic
    return (
        value is None
        or isinstance(value, scalars)
        or (type(value) is np.ndarray and value.ndim < 2)
    )


def _as_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, PathLike) else value
