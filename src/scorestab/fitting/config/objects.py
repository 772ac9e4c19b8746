"""Settings that are Python objects, such as a lambda or an array, which the parser cannot take.

`set_apart` takes them out of a config before it is parsed, and `insert_objects` puts them back
afterwards. The config that a run stores only names them: see `record`.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, is_dataclass
from os import PathLike
from typing import Any

import numpy as np
from jsonargparse import Namespace
from torchmetrics import Metric

from scorestab._util import registry
from scorestab.equations import Equation
from scorestab.errors import InputError
from scorestab.fitting.config.dotted import map_leaves, value_at, walk, with_settings
from scorestab.fitting.config.from_data import completed_from_initial_conditions
from scorestab.fitting.config.meshes import training_meshes
from scorestab.fitting.config.problem_section import GridSection
from scorestab.fitting.config.short_keys import IN_MEMORY_KEY
from scorestab.fitting.experiment import Experiment
from scorestab.grid import Domain, Grid
from scorestab.initial import InitialCondition
from scorestab.integrators import Integrator
from scorestab.problem import Problem
from scorestab.stabilizers import Stabilizer

Objects = dict[str, Any]
"""Python objects, by the dotted key of the setting that each is."""

_COMPONENTS = (Equation, InitialCondition, Integrator, Stabilizer, Metric)
# Mappings whose keys are the user's own names, and which are therefore one setting each.
_SINGLE_SETTINGS = (
    "data.cases",
    "data.fixed",
    "compare.methods",
    "model.network.arguments",
    "ranges",
    "calibrate",
    "fitted_arguments",
    IN_MEMORY_KEY,
)


def set_apart(content: Mapping[str, Any], objects: Objects, prefix: str = "") -> dict[str, Any]:
    """Return the part of a config that is plain data, and move the rest into `objects`.

    A setting replaces any that an earlier config left in `objects`. `prefix` begins the dotted keys
    of `content`, where that is a section.
    """
    config: dict[str, Any] = {}
    for name, value in content.items():
        key = f"{prefix}{name}"
        objects.pop(key, None)
        if key == "data.path":
            objects.pop(IN_MEMORY_KEY, None)
        is_component = isinstance(value, Mapping) and "class_path" in value
        if isinstance(value, Mapping) and not is_component and key not in _SINGLE_SETTINGS:
            config[name] = set_apart(value, objects, f"{key}.")
        elif key != IN_MEMORY_KEY and _is_plain(value):
            config[name] = map_leaves(lambda _, leaf: _in_json_types(leaf), value)
        elif is_component:
            raise InputError(f"{key} mixes `class_path` with objects. Pass the component itself.")
        else:
            objects[key] = value
            config |= _stand_in(key, name, value)
    return config


def _is_plain(value: Any) -> bool:
    """Whether JSON can hold all of a setting, once NumPy's numbers and paths are converted."""
    plain_types = Mapping | list | tuple | int | float | str | PathLike | np.generic | None
    return all(
        isinstance(part, plain_types) or (type(part) is np.ndarray and part.ndim < 2)
        for _, part in walk(value, into_lists=True)
    )


def _in_json_types(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, PathLike) else value


def _stand_in(key: str, name: str, value: Any) -> dict[str, Any]:
    """What the parser is shown for an object, so that nothing is missing or left from before."""
    if key == "problem.grid":
        _require_instance(name, value, Domain, "Grid or Mesh")
        return {name: asdict(GridSection())}
    if key == "problem.equation":
        _require_instance(name, value, Equation)
        return {name: "Unknown"}
    if key == "integrator":
        return {name: "ForwardEuler"}
    return {}


def _require_instance(name: str, value: object, cls: type, in_words: str = "") -> None:
    if not isinstance(value, cls):
        wanted = in_words or cls.__name__
        actual = "a class" if isinstance(value, type) else f"a {type(value).__name__}"
        raise InputError(f"`{name}` takes an instance of scorestab's {wanted}, not {actual}.")


def insert_objects(
    objects: Objects, built: Namespace, stated: Collection[str], settings: Namespace
) -> None:
    """Put objects in their places, and give an unknown equation its initial conditions' channels.

    Args:
        objects: Those that `set_apart` took out.
        built: The sections of the config as objects, which this changes.
        stated: The dotted keys that the user gave.
        settings: The config as it was parsed, in which the channels are noted too.
    """
    by_section: dict[str, Objects] = {"problem": {}, "data": {}}
    for key, value in objects.items():
        section, _, rest = key.partition(".")
        if rest and section != "trainer":
            by_section.setdefault(section, {})[rest] = value
        else:
            built[key] = value

    # The problem comes last, since it checks its boundary against the number of channels.
    of_problem, of_data = by_section.pop("problem"), by_section["data"]
    grid = of_problem.get("grid") or built.problem.grid.domain(built.data)
    if "train_points" in of_data:
        of_data["train_points"] = _training_points(of_data["train_points"], grid)
    meshes = of_data.pop("train_meshes", built.data.train_meshes)
    if meshes is not None:
        of_data["_meshes"] = training_meshes(meshes, grid)
    for section, values in by_section.items():
        built[section] = with_settings(built[section], values)

    arguments = vars(built.problem) | of_problem | {"grid": grid}
    arguments["equation"] = completed_from_initial_conditions(
        arguments["equation"], grid, built.data, stated, settings
    )
    built["problem"] = Problem(**arguments)


def _training_points(train_on: Any, grid: Domain) -> list[int] | list[list[int]]:
    """The `data.train_points` for one grid to train on, or for a list of them."""
    if not isinstance(grid, Grid):
        raise InputError("The problem is on a mesh, so train_on takes only meshes.")
    if not isinstance(train_on, list | tuple):
        return _points_of(train_on, grid, "train_on")
    return [_points_of(one, grid, f"train_on[{n}]") for n, one in enumerate(train_on)]


def _points_of(smaller: Any, grid: Grid, name: str) -> list[int]:
    """The points of a grid to train on, which may differ from the problem's in nothing else."""
    _require_instance(name, smaller, Grid)
    spacings = zip(smaller.spacing, grid.spacing, strict=False)
    same_spacing = smaller.ndim == grid.ndim and all(math.isclose(*pair) for pair in spacings)
    otherwise_same = all(
        getattr(smaller, part) == getattr(grid, part) for part in ("sides", "centring", "origin")
    )
    if not (same_spacing and otherwise_same):
        raise InputError(
            f"{name} must have the spacing, {list(grid.spacing)}, the origin and the boundary of "
            "`grid`, and differ only in its number of points."
        )
    return list(smaller.points)


def record(config: dict[str, Any], values: Mapping[str, Any], experiment: Experiment) -> None:
    """Write into `config` what the experiment has at each dotted key of `values`.

    The Trainer is no part of an experiment, so its settings are taken from `values` themselves.
    """
    for key, value in values.items():
        if key != IN_MEMORY_KEY:
            *sections, name = key.split(".")
            in_force = value if key.startswith("trainer.") else value_at(experiment, key)
            value_at(config, tuple(sections))[name] = described(in_force)


def described(setting: Any) -> Any:
    """A setting in the form that it has in a config. Code and arrays are only named."""
    return map_leaves(lambda _, leaf: _described_leaf(leaf), setting)


def _described_leaf(value: Any) -> Any:
    if isinstance(value, Grid):
        return described(asdict(value))
    if isinstance(value, Domain):  # its arrays stay out of configs and logs
        return str(value)
    if isinstance(value, _COMPONENTS):
        return _with_functions_untagged(registry.describe_or_name(value))
    if is_dataclass(value):
        return described(vars(value))
    if value is None or isinstance(value, int | float | str):
        return value
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}.{named.__qualname__}"


def _with_functions_untagged(spec: Any) -> Any:
    """A component's spec with each function as its bare import path, as a config names one."""
    if isinstance(spec, list):
        return [_with_functions_untagged(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if spec.get("__type__") == "code":
        return spec["value"]
    return {key: _with_functions_untagged(item) for key, item in spec.items()}
